"""The sum of squares of a Gaussian gravity model, reduced to a few cross-products.

With Z = [y, W_o y, W_d y, W_w y, X] and gamma = (1, -rho, -beta), the errors are Z gamma. Unobserved
flows are set to the values that make the errors smallest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algebra import Array, gram
from ...algebra.dissection import Factorisation
from ...algebra.fixed_effects import FixedEffects
from ...algebra.flow_lag import FlowLag, lag_of_strip, sandwich, strips
from ...algebra.pair_columns import Full, Outer, PairColumn, PairColumns
from .unobserved import UnobservedBlock


class Squares(NamedTuple):
    """The least sum of squares at one rho, with its derivatives in (beta, rho)."""

    value: float
    gradient: Array
    hessian: Array
    beta: Array


def _within(part: PairColumn, effects: FixedEffects) -> PairColumn:
    """A column less its fit on the fixed effects, over all pairs."""
    if isinstance(part, Outer):
        return Outer(
            part.left - part.left.mean() if effects.destination else part.left,
            part.right - part.right.mean() if effects.origin else part.right,
        )
    values = part.dense()
    for axis, used in ((1, effects.origin), (0, effects.destination)):
        if used:
            values = values - values.mean(axis=axis, keepdims=True)
    return Full(values)


def squares(cross: Array, rho: Array, correction: Array | float = 0.0) -> Squares:
    """From the cross-products of complete data. `correction` is taken off them in the Hessian."""
    c = np.r_[1.0, -rho]
    beta = gram.solve(cross[4:, 4:], cross[4:, :4] @ c)
    gamma, order = np.r_[c, -beta], np.r_[4 : len(cross), 1:4]
    hessian = 2 * (cross - correction)[np.ix_(order, order)]
    return Squares(float(gamma @ cross @ gamma), -2 * (cross @ gamma)[order], hessian, beta)


class Completion(NamedTuple):
    """The unobserved flows' best values at one rho, and the cross-products with those filled in."""

    values: Array
    cross: Array
    squares: Squares
    factors: Factorisation


def _cross_by_strips(y: Array, columns: PairColumns, lag: FlowLag) -> Array:
    """Z'Z of a large complete table, without ever holding a whole lag."""
    (left, right), cross = lag.sides(2), np.zeros((4 + columns.size,) * 2)
    for rows in strips(y.shape):
        down, design = lag_of_strip(left, y, None, rows), columns.rows(rows)
        lags = [y[rows], down, *(sandwich(None, each, right) for each in (y[rows], down))]
        cross += design.like(lags).joined(design).gram()
    return cross


class Moments:
    """`cross` is Z'Z, (4 + k, 4 + k), with fixed effects taken out of Z and the gaps at the mean flow."""

    def __init__(self, y: Array, columns: PairColumns, lag: FlowLag, effects: FixedEffects) -> None:
        unobserved = np.isnan(y)
        rows, across = np.nonzero(unobserved)
        self.block: UnobservedBlock | None = None
        if not len(rows) and not effects and len(strips(y.shape)) > 1:
            self.cross = _cross_by_strips(y, columns, lag)
            return
        if len(rows):
            self.block = UnobservedBlock(lag, (rows, across), (effects.destination, effects.origin))
            self._fill = float(np.nanmean(y))
            y = np.where(unobserved, self._fill, y)
        nothing = Outer(np.zeros(y.shape[0]), np.zeros(y.shape[1]))
        used = lag.restriction.used
        parts = [
            Full(y),
            *(Full(lag.apply(a, y)) if a in used else nothing for a in range(3)),
            *columns.parts,
        ]
        if effects:
            parts = [_within(part, effects) for part in parts]
        self.cross = PairColumns(parts, y.shape).gram()
        if self.block is not None:
            # How each cross-product changes with each unobserved flow, by way of each lag.
            self._pulled = np.zeros((4, len(rows), len(parts)))
            self._pulled[0] = PairColumns(parts, y.shape).at(rows, across)
            for a in used:
                for j, part in enumerate(parts):
                    pulled = PairColumns([lag.apply_part(a, part, transposed=True)], y.shape)
                    self._pulled[a + 1, :, j] = pulled.at(rows, across)[:, 0]

    def complete(self, rho: Array) -> Completion:
        """Minimise |Z gamma|^2 over beta and the gaps together.

        With G = (A'Z)[gaps], of shape (m, 4 + k), the gaps move by -Q^-1 G gamma, which takes G' Q^-1 G off
        the cross-products. Q is the `UnobservedBlock`.
        """
        assert self.block is not None
        c = np.r_[1.0, -rho]
        factors, pulled = self.block.factor(c), np.tensordot(c, self._pulled, 1)
        solved = factors.solve(pulled)
        gamma = np.r_[c, -squares(self.cross - pulled.T @ solved, rho).beta]
        shift = -solved @ gamma
        products = self.block.times(shift)
        half = np.zeros_like(self.cross)
        half[:4] = shift @ self._pulled
        half[:4, :4] += products @ shift / 2
        cross = self.cross + half + half.T
        # The best values move with the parameters, which flattens the sum of squares.
        pulled[:, :4] += (self._pulled @ gamma + 2 * np.tensordot(c, products, 1)).T
        correction = pulled.T @ factors.solve(pulled)
        return Completion(self._fill + shift, cross, squares(cross, rho, correction), factors)
