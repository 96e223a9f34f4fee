"""Maximum likelihood for normal errors that are independent between the two equations.

References
----------
Anselin (1988), Spatial Econometrics: Methods and Models.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...algebra import Array
from ...algebra.solvers import gram
from ...algebra.solvers.newton import Derivatives, maximise
from .system import Influence, System, SystemFit, least_squares
from .three_stage import each_equation


def estimate(system: System) -> SystemFit:
    n, coupled = system.n, system.coupled
    # With beta concentrated out, each equation is the response and its lag, less their fit on X.
    both = [np.column_stack([y, z[:, -1]]) for y, z in zip(system.y, system.z, strict=True)]
    slopes = [least_squares(x, pair) for x, pair in zip(system.x, both, strict=True)]
    left = np.array([pair - x @ slope for pair, x, slope in zip(both, system.x, slopes, strict=True)])
    lag_squares = np.square(left[:, :, 1]).sum(axis=1)

    def errors(rho: Array) -> Array:
        return left[:, :, 0] - rho[:, None] * left[:, :, 1]

    def objective(rho: Array) -> Derivatives:
        if not coupled.is_stable(rho.prod()):
            return -np.inf, np.zeros(2), -np.eye(2)
        value, slope, bend = coupled.log_determinant(rho.prod())
        squares = np.square(errors(rho)).sum(axis=1)
        pull = (errors(rho) * left[:, :, 1]).sum(axis=1) / squares
        hessian = bend * np.outer(rho[::-1], rho[::-1]) + slope * (1 - np.eye(2))
        hessian += n * np.diag(2 * pull**2 - lag_squares / squares)
        return (
            value - n / 2 * (np.log(2 * np.pi * squares / n) + 1).sum(),
            slope * rho[::-1] + n * pull,
            hessian,
        )

    # The likelihood can have a second maximum with the roles of the two lags exchanged.
    starts = [system.rho(each_equation(system)), np.zeros(2)]
    starts = [start for start in starts if coupled.is_stable(start.prod())][: 2 if n <= 2000 else 1]
    best = max(
        (maximise(objective, start, np.zeros((0, 2))) for start in starts),
        key=lambda top: round(top.value, 6),
    )
    value, _, hessian = objective(best.point)
    variances = np.square(errors(best.point)).mean(axis=1)
    params = np.concatenate([np.r_[slope @ [1, -rho], rho] for slope, rho in zip(slopes, best.point, strict=True)])
    along_rho = block_diag(*(np.r_[-slope[:, 1], 1.0][:, None] for slope in slopes))
    given_rho = (
        np.pad(variance * gram.invert(x.T @ x), (0, 1)) for variance, x in zip(variances, system.x, strict=True)
    )
    covariance = block_diag(*given_rho) + along_rho @ gram.invert(-hessian) @ along_rho.T
    # The score is z e / sig2, less a constant that the determinant supplies.
    top, bottom = (z @ rows / sig2 for z, rows, sig2 in zip(system.z, system.split(covariance), variances, strict=True))
    return SystemFit(params, covariance, variances, Influence((top, bottom), system.z), best.converged, float(value))
