"""Contrasts of the periods that remove the pairs' effects and leave independent tables.

With H the orthonormal contrasts and R = phi^|s - t| / (1 - phi^2), solve H R_zone H' v = kappa H R_pair H' v. Each
table v'H y then has pair errors of the variance sig2, and zone effects whose covariance is kappa times the usual.

References
----------
Lee and Yu (2010), Estimation of spatial autoregressive panel data models with fixed effects, J. Econometrics 154.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...algebra import Array

# The contrasts' covariance is smooth up to a random walk, which this is as good as.
MOST_PERSISTENCE = 0.999


class Decoupled(NamedTuple):
    """The columns of `vectors` are the v. `log_determinant` is that of H R_pair H'."""

    kappas: Array
    vectors: Array
    log_determinant: float


class Periods:
    """`times` are counted in the smallest step between periods. Without pair effects, H is the identity."""

    def __init__(self, times: Array, pair_effects: bool) -> None:
        self.contrasts = linalg.helmert(len(times)) if pair_effects else np.eye(len(times))
        apart = np.abs(times[:, None] - times)
        whole = np.allclose(apart, apart.round())
        self._apart = apart.round() if whole else apart
        # A negative coefficient has no fractional powers.
        self.least_persistence = -0.9 if whole else 0.0

    def covariance(self, persistence: float) -> Array:
        base = persistence if self.least_persistence else max(persistence, 0.0)
        return self.contrasts @ (base**self._apart / (1 - base**2)) @ self.contrasts.T

    def decoupled(self, of_pairs: float, of_zones: float) -> Decoupled:
        pairs = self.covariance(of_pairs)
        kappas, vectors = linalg.eigh(self.covariance(of_zones), pairs)
        return Decoupled(kappas, vectors, float(np.linalg.slogdet(pairs)[1]))
