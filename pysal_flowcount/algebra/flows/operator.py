"""The flow operator A at one rho, on stacks of matrices, and chosen entries of A'RA.

References
----------
Van Loan (2000), The ubiquitous Kronecker product, J. Computational and Applied Mathematics 123.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from .. import Array, Operator
from .lag import FlowLag, sandwich

# The origins and the destinations of some pairs.
Cells: TypeAlias = tuple[Array, Array]
# Up to this many zones, BLAS multiplies by a dense W faster than scipy does by a sparse one.
_DENSE_UP_TO = 220


def mirrored(fields: Array) -> Array:
    """K: each flow exchanged with its reverse."""
    return fields.swapaxes(-1, -2)


def _by_origin(w: Operator, fields: Array) -> Array:
    if not sparse.issparse(w):
        return w @ fields
    return (w @ fields[0])[None] if len(fields) == 1 else np.stack([w @ field for field in fields])


def _by_destination(w: Operator, fields: Array) -> Array:
    return sandwich(None, fields.reshape(-1, fields.shape[-1]), w).reshape(fields.shape)


class FlowOperator:
    """A = I - rho_o W x I - rho_d I x W - rho_w W x W. A stack has shape (count, origins, destinations)."""

    def __init__(self, lag: FlowLag, rho: Array, dtype: DTypeLike = float) -> None:
        self.lag, self.rho = lag, [float(value) for value in rho]
        forward = [
            (w.sparse.toarray() if w.n <= _DENSE_UP_TO else w.operator).astype(dtype)
            for w in (lag.origin, lag.destination)
        ]
        self._sides = {False: forward, True: [w.T if isinstance(w, np.ndarray) else w.T.tocsr() for w in forward]}

    def apply(self, fields: Array, transposed: bool = False) -> Array:
        """A v, or A'v, for each matrix v of a stack."""
        (first, second), (rho_o, rho_d, rho_w) = self._sides[transposed], self.rho
        if not (rho_d or rho_w):
            return fields - rho_o * _by_origin(first, fields) if rho_o else fields.copy()
        across = _by_destination(second, fields)
        total = fields - rho_d * across
        if rho_o or rho_w:
            across *= rho_w
            across += rho_o * fields
            total -= _by_origin(first, across)
        return total

    def lags(self, fields: Array, transposed: bool = False) -> list[Array]:
        """The origin, destination and cross lags of a stack."""
        first, second = self._sides[transposed]
        across = _by_destination(second, fields)
        return [_by_origin(first, fields), across, _by_origin(first, across)]

    @cached_property
    def terms(self) -> list[tuple[Operator, Operator]]:
        """The pairs (L, M) for which A is the sum of L x M."""
        (first, second), (rho_o, rho_d, rho_w) = self._sides[False], self.rho
        one, other = (sparse.eye_array(w.shape[0]) if sparse.issparse(w) else np.eye(len(w)) for w in (first, second))
        return [(one, other - rho_d * second), (first, -rho_o * other - rho_w * second)]

    def entries(self, reciprocity: float, cells: Cells, others: Cells) -> Array:
        """A'(I - r K)A / (1 - r^2) between cells (i, j) and others (k, l), whose indices broadcast.

        (L x M)'(P x N) has the entry (L'P)[i, k] (M'N)[j, l] there, and with K between them it has
        (L'N)[i, l] (M'P)[j, k].
        """

        def at(left: Operator, right: Operator, rows: Array, columns: Array) -> Array:
            found = left.T @ right
            return (found if isinstance(found, np.ndarray) else found.toarray())[rows, columns]

        total = np.zeros(())
        for (left, right), (next_left, next_right) in product(self.terms, repeat=2):
            total = total + at(left, next_left, cells[0], others[0]) * at(right, next_right, cells[1], others[1])
            if reciprocity:
                crossed = at(left, next_right, cells[0], others[1]) * at(right, next_left, cells[1], others[0])
                total -= reciprocity * crossed
        return total / (1 - reciprocity**2)
