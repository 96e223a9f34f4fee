"""Scaling a table of flows to given totals."""

from __future__ import annotations

import numpy as np

from ..errors import ConvergenceWarning, warn
from . import Array
from .fixed_effects import FixedEffects


def balanced(mean: Array, target: Array, effects: FixedEffects, counted: Array | float = 1.0) -> Array:
    """Furness's method: a_i mean_ij b_j, with the factors at which the constrained totals are the target's.

    Totals cover the pairs where `counted` is 1. The others take the same factors, and have no say in them.
    """
    table, target = mean * counted, target * counted
    wanted = target.sum(axis=1), target.sum(axis=0)
    rows, columns = np.ones(len(mean)), np.ones(mean.shape[1])
    for _ in range(20_000):
        if effects.origin:
            rows = wanted[0] / np.maximum(table @ columns, 1e-300)
        if not effects.destination:
            break
        previous, columns = columns, wanted[1] / np.maximum(rows @ table, 1e-300)
        if not effects.origin or np.allclose(columns, previous, rtol=1e-11, atol=0):
            break
    else:
        warn(
            "Balancing the predicted flows to their totals did not converge, so the origins' are off.",
            ConvergenceWarning,
        )
    return rows[:, None] * mean * columns
