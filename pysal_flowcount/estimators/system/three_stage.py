"""Three-stage least squares, with the lags themselves projected on the instruments.

References
----------
Zellner and Theil (1962), Three-stage least squares, Econometrica 30.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...algebra import Array
from ...algebra.solvers import gram
from .system import Influence, System, SystemFit, least_squares


def each_equation(system: System) -> Array:
    """Ordinary two-stage least squares, one equation at a time."""
    pairs = zip(system.z_projected, system.y, strict=True)
    return np.concatenate([least_squares(z, system.instruments.T @ y) for z, y in pairs])


def estimate(system: System, cov: str) -> SystemFit:
    rough = np.array(system.errors(each_equation(system)))
    whitening = np.linalg.inv(np.linalg.cholesky(rough @ rough.T / system.n))
    count = system.instruments.shape[1]
    mix = np.kron(whitening, np.eye(count))
    columns = mix @ block_diag(*system.z_projected)
    params = least_squares(columns, mix @ np.concatenate([system.instruments.T @ y for y in system.y]))
    covariance, errors = gram.invert(columns.T @ columns), system.errors(params)
    first, second = (system.instruments @ half for half in np.split(mix.T @ columns @ covariance, 2))
    influence = Influence((first, second), system.z_fitted, joint=True)
    if cov in ("robust", "HC3"):
        covariance = influence.covariance(errors, cov == "HC3")
    return SystemFit(params, covariance, np.square(errors).mean(axis=1), influence)


def covariance(system: System, cov: str) -> Array:
    """What 3SLS would report; NaN if the instruments do not identify it."""
    try:
        return estimate(system, cov).covariance
    except np.linalg.LinAlgError:
        return np.full((system.sizes.sum(),) * 2, np.nan)
