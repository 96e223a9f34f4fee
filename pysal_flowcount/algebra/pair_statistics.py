"""Tests that flows which share a zone, or run between the same two, have unrelated residuals.

Each sums products of residuals, and takes its variance from their squares, so unequal variances do not mislead it.
The residuals are centred, with zeros where unobserved.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from . import Array
from .statistics import Row, two_sided

_BLOCK = 128


def shared_by_zone(residuals: Array, squares: Array, axis: int) -> Row:
    """The variance of the zones' sums along an axis, over what independent residuals would give: a design effect.

    It is referred to a chi-squared law with Satterthwaite's degrees of freedom.
    """
    sums, sizes = residuals.sum(axis=axis), squares.sum(axis=axis)
    spread = sizes @ sizes - np.vdot(squares, squares)
    if not spread > 1e-12 * (sizes @ sizes):
        return {}
    ratio, freedom = sums @ sums / sizes.sum(), sizes.sum() ** 2 / spread
    return {"statistic": ratio, "expected": 1.0, "df": freedom, "p_value": special.chdtrc(freedom, freedom * ratio)}


def reciprocity(residuals: Array) -> Row:
    """The correlation between the residuals of a flow and of its reverse, where both are observed."""
    product = spread = size = 0.0
    for start in range(0, len(residuals), _BLOCK):  # a strip of the upper triangle stays in cache with its mirror
        rows = slice(start, start + _BLOCK)
        there, back = residuals[rows, start:].copy(), residuals[start:, rows].T.copy()
        there[np.tril_indices(len(there))] = 0.0
        both = there * back
        unpaired = both == 0
        there[unpaired] = back[unpaired] = 0.0
        product, spread = product + both.sum(), spread + np.vdot(both, both)
        size += np.vdot(there, there) + np.vdot(back, back)
    if not spread:
        return {}
    z = product / np.sqrt(spread)
    return {"statistic": 2 * product / size, "expected": 0.0, "z": z, "p_value": two_sided(z)}
