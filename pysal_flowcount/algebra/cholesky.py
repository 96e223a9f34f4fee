"""Cholesky's factorisation through numpy's matrix products, with a border that comes out solved.

scipy's has its own pool of threads, which fights numpy's when the two alternate. numpy's takes twice as long.
"""

from __future__ import annotations

import numpy as np

from . import Array

_BLOCK = 128


def factor_bordered(matrix: Array) -> float:
    """Overwrite [S; B'] with [L; (L^-1 B)'], where S = L L', and return log|S|.

    Only the lower triangle of S is read, and only that of L is meaningful. Raises LinAlgError unless S is
    positive definite.
    """
    size, total = matrix.shape[1], 0.0
    for start in range(0, size, _BLOCK):
        end = min(start + _BLOCK, size)
        panel = matrix[start:, start:end] - matrix[start:, :start] @ matrix[start:end, :start].T
        matrix[start:end, start:end] = corner = np.linalg.cholesky(panel[: end - start])
        matrix[end:, start:end] = panel[end - start :] @ np.linalg.inv(corner).T
        total += 2 * np.log(np.diag(corner)).sum()
    return float(total)
