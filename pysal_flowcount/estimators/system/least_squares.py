"""The paper's four estimators: OLS or iterated GLS, on the raw or the instrumented regressors.

References
----------
Okumura, Adachi and Yoshikawa, Spatial Interdependence Modeling and Estimation Technique (in Japanese).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...algebra import Array
from ...algebra.solvers import gram
from ...algebra.solvers.orthogonal import triangle_of
from .system import Influence, System, SystemFit, Two, least_squares

_MOST_ROUNDS = 500
# Iterated GLS can swing between two points. From this round its steps are halved.
_DAMP_AFTER = 40


def _padded(system: System, z: Two) -> Two:
    """The two halves of the block-diagonal Z."""
    return np.pad(z[0], ((0, 0), (0, system.sizes[1]))), np.pad(z[1], ((0, 0), (system.sizes[0], 0)))


def _filtered(system: System, z: Two, rho: Array, variances: Array) -> Two:
    """The two halves of D^-1 S Z."""
    top = np.hstack([z[0], -rho[0] * system.lag(0, z[1])])
    bottom = np.hstack([-rho[1] * system.lag(1, z[0]), z[1]])
    return top / variances[0], bottom / variances[1]


def _iterate(system: System, z: Two) -> tuple[Array, bool]:
    """Feasible GLS with the precision S' D^-1 S, from rho = 0 and equal variances."""
    # Every round needs only the geometry of a few columns, which a triangular factor keeps.
    top, bottom = (
        triangle_of(np.column_stack([z[at], system.lag(at, z[1 - at]), system.y[at], system.z[at][:, -1]]))
        for at in (0, 1)
    )
    (first, second), params = system.sizes, np.zeros(system.sizes.sum())
    rho, spreads = np.zeros(2), np.ones(2)
    for round_ in range(_MOST_ROUNDS):
        upper = np.column_stack([top[:, :first], -rho[0] * top[:, first:-2], top[:, -2] - rho[0] * top[:, -1]])
        lower = np.column_stack(
            [-rho[1] * bottom[:, second:-2], bottom[:, :second], bottom[:, -2] - rho[1] * bottom[:, -1]]
        )
        stacked = np.vstack([upper / spreads[0], lower / spreads[1]])
        found = least_squares(stacked[:, :-1], stacked[:, -1])
        moved = np.linalg.norm(stacked[:, :-1] @ (found - params))
        if round_ > 1 and moved < 1e-8 + 1e-13 * np.linalg.norm(stacked[:, -1]):
            return found, True
        # Half steps settle an iteration that swings, at the same fixed point.
        params = found if round_ < _DAMP_AFTER else (params + found) / 2
        rho = system.rho(params)
        errors = (
            block[:, -2] - block[:, : len(part) - 1] @ part[:-1] - part[-1] * block[:, -1]
            for block, part in zip((top, bottom), system.split(params), strict=True)
        )
        spreads = np.array([np.linalg.norm(error) for error in errors]) / np.sqrt(system.n - system.sizes)
        if not (np.isfinite(spreads).all() and spreads.all()):
            break
    return params, False


def gls_covariance(system: System, z: Two, rho: Array, variances: Array) -> Array:
    """The paper's (42): the inverse of Z' Omega^-1 Z."""
    top, bottom = _filtered(system, z, rho, variances)
    return gram.invert(variances[0] * top.T @ top + variances[1] * bottom.T @ bottom)


def _ols_bread(z: Two) -> Array:
    return block_diag(*(gram.invert(half.T @ half) for half in z))


def _classical(weights: Two, variances: Array) -> Array:
    return variances[0] * weights[0].T @ weights[0] + variances[1] * weights[1].T @ weights[1]


def two_stage_covariance(system: System, rho: Array, variances: Array) -> Array:
    """The paper's (45), which takes the second stage's errors to be S^-1 eps."""
    pulled = system.coupled.solve(rho, *_padded(system, system.z_bar), transposed=True)
    bread = _ols_bread(system.z_bar)
    return _classical((pulled[0] @ bread, pulled[1] @ bread), variances)


def _influence(system: System, params: Array, variances: Array, generalised: bool, staged: bool) -> Influence:
    z, rho = system.z_bar if staged else system.z, system.rho(params)
    if generalised:
        bread = gls_covariance(system, z, rho, variances)
        top, bottom = k = _filtered(system, z, rho, variances)
        if staged:
            k = top - rho[1] * system.lag(1, bottom, True), bottom - rho[0] * system.lag(0, top, True)
    else:
        bread, k = _ols_bread(z), _padded(system, z)
    if staged:  # what the first stage leaves of each response comes back through the lags
        passed = rho[1] * system.lag(1, k[1], True), rho[0] * system.lag(0, k[0], True)
        back = system.coupled.solve(
            rho, passed[0] - system.project(passed[0]), passed[1] - system.project(passed[1]), True
        )
        k = k[0] + back[0], k[1] + back[1]
    return Influence((k[0] @ bread, k[1] @ bread), z)


def covariance(
    system: System,
    params: Array,
    variances: Array,
    generalised: bool,
    staged: bool,
    cov: str,
    influence: Influence | None = None,
) -> Array:
    """`influence` is the estimator's, if it is already known."""
    rho = system.rho(params)
    if generalised and (cov == "paper" or (cov == "classical" and not staged)):
        return gls_covariance(system, system.z_bar if staged else system.z, rho, variances)
    if staged and cov == "paper":
        return two_stage_covariance(system, rho, variances)
    influence = influence or _influence(system, params, variances, generalised, staged)
    if cov in ("robust", "HC3"):
        return influence.covariance(system.errors(params), cov == "HC3")
    return _classical(influence.weights, variances)


def estimate(system: System, method: str, cov: str) -> SystemFit:
    generalised, staged = method.endswith("gls"), method.startswith("2")
    z, converged = system.z_bar if staged else system.z, True
    if generalised:
        params, converged = _iterate(system, z)
    else:
        params = np.concatenate([least_squares(half, y) for half, y in zip(z, system.y, strict=True)])
    variances = system.variances(params)
    influence = _influence(system, params, variances, generalised, staged)
    matrix = covariance(system, params, variances, generalised, staged, cov, influence)
    return SystemFit(params, matrix, variances, influence, converged)
