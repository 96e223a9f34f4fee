"""Choosing the ridge by the marginal likelihood.

The filter's coefficients are treated as normal random effects whose precision is a power of each
vector's rank, so rough patterns can be shrunk more than smooth ones. Under Laplace's approximation
the best precisions make the penalty spent equal the degrees of freedom used (MacKay's equations).
There are no folds, so nothing is random and nothing depends on the order of the cells.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from ...algebra import Array
from .penalised import fit_penalised
from .solver import Logit, Solution, applied, inverse_of

_STEEPEST = 3.0
_SETTLED = 0.01
_ROWS_AT_ONCE = 2048


def degrees_of_freedom(inverse: Array, penalties: Array) -> Array:
    """The effective number of parameters that each column uses, over all classes."""
    variances = np.diag(inverse).reshape(-1, len(penalties))
    return np.maximum(len(variances) - penalties * variances.sum(axis=0), 0.0)


def _update(used: Array, squares: Array, roughness: Array) -> Array:
    """The level and slope of the log precision that balance the current fit."""

    def imbalance(slope: float) -> float:
        return np.average(roughness, weights=squares * np.exp(slope * roughness)) - np.average(roughness, weights=used)

    slope = (
        0.0 if imbalance(0) >= -1e-12 else _STEEPEST if imbalance(_STEEPEST) <= 0 else brentq(imbalance, 0, _STEEPEST)
    )
    return np.array([np.log(used.sum() / (squares @ np.exp(slope * roughness))), slope])


def tune(logit: Logit, ranks: Array, start: Array) -> tuple[Solution, Array]:
    """The fit at the tuned ridge, and the penalty on each column. The last columns have these `ranks`."""
    roughness, fixed = np.log(ranks) - np.log(ranks).mean(), logit.design.shape[1] - len(ranks)
    highest = np.log(1e3 * len(logit.codes))
    setting, inverse = np.array([np.log(max(len(ranks) / 10, 1.0)), 0.5]), None
    tried: list[Array] = []
    misses: list[Array] = []
    for _ in range(40):
        penalties = np.r_[np.zeros(fixed), np.exp(setting[0] + setting[1] * roughness)]
        solution = fit_penalised(logit, penalties, start, inverse)
        start, inverse = solution.coefficients, None
        inverse = inverse_of(logit.information(logit.evaluate(start)[1], penalties))
        if inverse is None:
            break
        used = degrees_of_freedom(inverse, penalties)[fixed:]
        if used.sum() < 0.01:  # the filter has nothing to add
            return solution, penalties
        miss = _update(used + 1e-300, np.square(start[fixed:]).sum(axis=1) + 1e-300, roughness) - setting
        if np.abs(miss).max() < _SETTLED:
            return solution, penalties
        tried, misses = [*tried[-2:], setting], [*misses[-2:], miss]
        setting = np.clip(setting + _accelerated(np.array(tried), np.array(misses)), [-12, 0], [highest, _STEEPEST])
    return solution._replace(converged=False), penalties


def _accelerated(tried: Array, misses: Array) -> Array:
    """Anderson's extrapolation of the plain update, if it points the same way."""
    plain = misses[-1]
    if len(tried) > 1:
        mix = np.linalg.lstsq(np.diff(misses, axis=0).T, plain, rcond=1e-3)[0]
        step = plain - np.diff(tried + misses, axis=0).T @ mix
        plain = step if step @ plain > 0 else 3 * plain
    return plain * min(1.0, 2 / np.abs(plain).max())


def shrinkage(logit: Logit, coefficients: Array, inverse: Array) -> Array:
    """How far the coefficients' posterior mean lies beyond the fitted mode, to first order.

    Taking the filter at its mode ignores its uncertainty, which pulls even the unpenalised
    coefficients towards zero. The gap follows from the likelihood's third derivatives.
    """
    size, free = coefficients.shape
    probabilities, blocks, pull = logit.evaluate(coefficients)[1], inverse.reshape(free, size, free * size), 0.0
    for start in range(0, len(logit.codes), _ROWS_AT_ONCE):
        rows, p = logit.design[start : start + _ROWS_AT_ONCE], probabilities[:, start : start + _ROWS_AT_ONCE]
        local = np.empty((free, free, len(rows)))  # the covariance of each row's utilities
        for at in range(free):
            products = (rows @ blocks[at, :, at * size :]).reshape(len(rows), -1, size)
            local[at, at:] = local[at:, at] = np.einsum("nbk,nk->bn", products, rows)
        gaps = logit.contrasts[:, :, None] - logit.contrasts.T @ p
        spreads = p * np.einsum("jan,abn,jbn->jn", gaps, local, gaps)
        pull = pull + (logit.contrasts.T @ (spreads - p * spreads.sum(axis=0)) @ rows).T
    return -applied(inverse, np.asarray(pull)) / 2
