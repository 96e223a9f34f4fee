"""The arrays of a system of two equations, and its instruments.

References
----------
Kelejian and Prucha (2004), Estimation of simultaneous systems of spatially interrelated cross sectional equations, J.
    Econometrics 118.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...algebra import Array
from ...algebra.solvers.orthogonal import triangle_of
from ...algebra.zones.coupled import CoupledSystem
from ..residuals.sandwich import without_own_pull

Two = tuple[Array, Array]
# An instrument of which the others leave less than this share is rounding.
_REDUNDANT = 1e-9


def orthonormal(columns: Array) -> Array:
    """An orthonormal basis of the columns' span, with redundant directions dropped."""
    upper = triangle_of(columns)
    sizes = np.linalg.norm(upper, axis=0)
    sizes[sizes == 0] = 1.0
    _, values, directions = np.linalg.svd(upper / sizes, full_matrices=False)
    kept = values > _REDUNDANT * values[0]
    return columns @ (directions[kept].T / values[kept] / sizes[:, None])


def least_squares(columns: Array, target: Array) -> Array:
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1.0
    return (np.linalg.lstsq(columns / sizes, target, rcond=None)[0].T / sizes).T


class Influence(NamedTuple):
    """To first order an estimator errs by U1'e1 + U2'e2, where `weights` is (U1, U2).

    `regressors` are those of its last stage. `joint` allows for a zone's two errors to be tied.
    """

    weights: Two
    regressors: Two
    joint: bool = False

    def leverage(self) -> list[Array]:
        return [np.square(orthonormal(each)).sum(axis=1) for each in self.regressors]

    def covariance(self, errors: Two, corrected: bool) -> Array:
        """The robust one, or HC3, with e / (1 - h) for each error and its leverage h (MacKinnon and White 1985)."""
        used = map(without_own_pull, errors, self.leverage()) if corrected else errors
        top, bottom = (weights * error[:, None] for weights, error in zip(self.weights, used, strict=True))
        return (top + bottom).T @ (top + bottom) if self.joint else top.T @ top + bottom.T @ bottom


@dataclass(frozen=True, eq=False)
class SystemFit:
    """Parameters run (beta1, rho1, beta2, rho2)."""

    params: Array
    covariance: Array
    variances: Array
    influence: Influence
    converged: bool = True
    logll: float | None = None


@dataclass(frozen=True, eq=False)
class System:
    y: Two
    x: Two
    coupled: CoupledSystem
    depth: int

    @property
    def n(self) -> int:
        return len(self.y[0])

    @property
    def sizes(self) -> Array:
        return np.array([x.shape[1] + 1 for x in self.x])

    def split(self, params: Array) -> Two:
        return params[: self.sizes[0]], params[self.sizes[0] :]

    def rho(self, params: Array) -> Array:
        return params[..., np.cumsum(self.sizes) - 1]

    def lag(self, equation: int, values: Array, transposed: bool = False) -> Array:
        w = (self.coupled.first, self.coupled.second)[equation]
        return (w.transposed if transposed else w.operator) @ values

    def _with_lags_of(self, responses: Two) -> Two:
        first, second = (np.column_stack([self.x[at], self.lag(at, responses[1 - at])]) for at in (0, 1))
        return first, second

    @cached_property
    def z(self) -> Two:
        """Each equation's regressors: its X, then the lag of the other response."""
        return self._with_lags_of(self.y)

    @cached_property
    def instruments(self) -> Array:
        """An orthonormal basis of X1 and X2, and of the first `depth` terms of the reduced form."""
        found, latest = list(self.x), self.x
        for _ in range(self.depth):
            latest = self.lag(0, latest[1]), self.lag(1, latest[0])
            found += latest
        return orthonormal(np.hstack(found))

    def project(self, values: Array) -> Array:
        return self.instruments @ (self.instruments.T @ values)

    @cached_property
    def z_bar(self) -> Two:
        """The paper's first stage: the responses are projected, then lagged."""
        return self._with_lags_of((self.project(self.y[0]), self.project(self.y[1])))

    @cached_property
    def z_projected(self) -> Two:
        """Kelejian and Prucha's first stage, in the coordinates of the instruments."""
        return self.instruments.T @ self.z[0], self.instruments.T @ self.z[1]

    @cached_property
    def z_fitted(self) -> Two:
        """The same, zone by zone."""
        return self.instruments @ self.z_projected[0], self.instruments @ self.z_projected[1]

    def errors(self, params: Array) -> Two:
        first, second = (y - z @ part for y, z, part in zip(self.y, self.z, self.split(params), strict=True))
        return first, second

    def variances(self, params: Array) -> Array:
        return np.array([error @ error for error in self.errors(params)]) / (self.n - self.sizes)


def has_full_rank(columns: Array) -> bool:
    return orthonormal(columns).shape[1] == columns.shape[1]
