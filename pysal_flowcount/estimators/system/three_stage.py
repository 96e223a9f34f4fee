"""Three-stage least squares, with the lags themselves projected on the instruments."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...algebra import Array, gram
from .system import System, SystemFit, least_squares


def each_equation(system: System) -> Array:
    """Ordinary two-stage least squares, one equation at a time."""
    pairs = zip(system.z_projected, system.y, strict=True)
    return np.concatenate([least_squares(z, system.instruments.T @ y) for z, y in pairs])


def estimate(system: System, cov: str) -> SystemFit:
    errors = np.array(system.errors(each_equation(system)))
    whitening = np.linalg.inv(np.linalg.cholesky(errors @ errors.T / system.n))
    count = system.instruments.shape[1]
    mix = np.kron(whitening, np.eye(count))
    columns = mix @ block_diag(*system.z_projected)
    params = least_squares(columns, mix @ np.concatenate([system.instruments.T @ y for y in system.y]))
    covariance, errors = gram.invert(columns.T @ columns), np.array(system.errors(params))
    if cov == "robust":
        halves = zip(whitening @ errors, np.split(columns @ covariance, 2), strict=True)
        influence = sum(error[:, None] * (system.instruments @ half) for error, half in halves)
        covariance = np.transpose(influence) @ influence
    return SystemFit(params, covariance, np.square(errors).mean(axis=1))


def covariance(system: System, cov: str) -> Array:
    """What 3SLS would report; NaN if the instruments do not identify it."""
    try:
        return estimate(system, cov).covariance
    except np.linalg.LinAlgError:
        return np.full((system.sizes.sum(),) * 2, np.nan)
