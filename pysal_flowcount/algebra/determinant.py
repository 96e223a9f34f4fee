"""The exact log-determinant of the flow operator, with its derivatives."""

from __future__ import annotations

import numpy as np

from . import Array
from .flow_lag import POWERS, factors

_CELLS_IN_CACHE = 40_000


def flow_log_determinant(rho: Array, first: Array, second: Array) -> tuple[float, Array, Array]:
    """log|A| and its gradient and Hessian in rho, from the eigenvalues of the two weights matrices."""
    # Conjugate eigenvalues add conjugate terms, so one of each pair will do.
    first = first[first.imag >= 0]
    counts = np.where(first.imag > 0, 2.0, 1.0)
    left, right = counts * first ** np.arange(3)[:, None], second[:, None] ** np.arange(3)
    value, once, twice = 0.0, np.zeros((3, 3)), np.zeros((3, 3))
    step = max(1, _CELLS_IN_CACHE // len(second))
    for start in range(0, len(first), step):
        rows = slice(start, start + step)
        block = factors(rho, first[rows], second)
        value += counts[rows] @ np.log(np.abs(block)).sum(axis=1)
        np.reciprocal(block, out=block)
        once += (left[:, rows] @ (block @ right)).real
        block *= block
        twice += (left[:, rows] @ (block @ right)).real
    at_origin, at_destination = np.array(POWERS).T
    hessian = -twice[np.add.outer(at_origin, at_origin), np.add.outer(at_destination, at_destination)]
    return float(value), -once[at_origin, at_destination], hessian
