"""The sums behind the impacts of a constrained count model, when its totals are held.

Rebalancing takes a change in the log means to its residual from the fixed effects, weighted by the means. Each
function gives four sums by zone, as `Spillover.by_zone` does. `weights` says what each pair's change counts for,
and `mean` is zero for the pairs that the totals leave out.
"""

from __future__ import annotations

import numpy as np

from ..._progress import tick
from ...algebra import Array
from ...algebra.design.fixed_effects import FixedEffects, Projection
from ...algebra.design.pair_columns import Outer, PairColumn, PairColumns
from ...algebra.flows.lag import FlowMultiplier
from ...errors import InputError
from .model import GravityModel


def of_zone_term(
    model: GravityModel,
    multiplier: FlowMultiplier | None,
    shock: PairColumn,
    side: int,
    lagged: bool,
    mean: Array,
    weights: Array,
) -> Array:
    """With the other side's totals held, a zone gains only what it takes from its rivals."""
    vectors = (shock.left, shock.right) if isinstance(shock, Outer) else None
    if (
        vectors is None
        or (vectors[1 - side] != 1).any()
        or (model.effects.origin, model.effects.destination)[side]
        or (multiplier is not None and model.weights is not None and not model.weights[1 - side].keeps_constants)
    ):
        raise InputError(
            "Impacts with the totals held need plain zone terms on the unconstrained side, and row-standardised "
            "weights without islands. Pass keep_margins=False to hold the fixed effects instead, or use predict()."
        )
    change = np.diag(vectors[side])
    if lagged and model.weights is not None:
        change = model.weights[side].operator @ change
    if multiplier is not None:
        change = multiplier.solve_side(side, change)
    mean, weights = (mean, weights) if side else (mean.T, weights.T)
    totals = mean.sum(axis=1, keepdims=True)
    offset = (mean / np.where(totals > 0, totals, 1.0)) @ change
    weights = weights * (totals > 0)
    by_line = weights @ change - weights.sum(axis=1, keepdims=True) * offset
    sums = np.zeros((4, len(change)))
    sums[1 + side] = (weights * (np.diagonal(change) - offset)).sum(axis=0)
    sums[3] = by_line.sum(axis=0)
    if model.pairs.square:
        sums[0] = np.diagonal(weights) * (np.diagonal(change) - np.diagonal(offset))
        sums[2 - side] = np.diagonal(by_line)
    return sums


def _taken_back(balancing: Projection, multiplier: FlowMultiplier) -> Array:
    """The diagonal of H A^-1, where H = D (D'M D)^-1 D'M is the hat matrix. It takes a solve for each effect."""
    mean, effects, inverse = balancing.weights, balancing.effects, balancing.effects_inverse()
    found = np.zeros(mean.shape)
    for column, unit in zip(inverse.T, np.eye(len(inverse)), strict=True):
        tick()
        pulled = multiplier.solve(mean * effects.field(column, mean.shape), transposed=True)
        found += effects.field(unit, mean.shape) * pulled
    return found


def of_pair_terms(
    effects: FixedEffects, multiplier: FlowMultiplier | None, shocks: list[Array], mean: Array, weights: Array
) -> list[Array]:
    """The log means change by (I - H) A^-1 times each shock."""
    if not shocks:
        return []
    balancing = Projection(PairColumns([], mean.shape), mean, effects)
    if multiplier is None:
        own = 1 - balancing.effects_leverage()
    else:
        own = multiplier.diagonal() - _taken_back(balancing, multiplier)
    found = []
    for shock in shocks:
        change, sums = shock if multiplier is None else multiplier.solve(shock), np.zeros((4, len(mean)))
        sums[0], sums[3] = np.vecdot(weights, own * shock), np.vecdot(weights, change - balancing.fitted(change))
        found.append(sums)
    return found
