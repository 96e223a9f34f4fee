"""Impacts of a linear model with a spatial lag of the response, of the regressors, or both.

References
----------
LeSage and Pace (2009), Introduction to Spatial Econometrics, chapter 2.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..algebra import Array
from ..algebra.weight_matrix import WeightMatrix
from ..algebra.zones.spillover import rho_range, zone_spillover
from .convergence import require_feasible
from .impact_tables import effect_index, impact_table, three_effects, without_rounding


def linear_impacts(
    params: Array,
    covariance: Array,
    terms: dict[str, list[int]],
    rho_at: int | None,
    w: WeightMatrix | None,
    ids: pd.Index,
    draws: int,
    seed: int | None,
    by_zone: bool,
) -> pd.DataFrame:
    """`terms` gives the positions of each variable's coefficient and of its lags', in order."""
    orders = max(map(len, terms.values()), default=1) - 1
    places = np.zeros((len(terms), orders + 1, len(params)))
    for row, positions in enumerate(terms.values()):
        places[row, np.arange(len(positions)), positions] = 1.0
    spillover = None if w is None or (rho_at is None and not orders) else zone_spillover(w, orders)
    low, high = (-1.0, 1.0) if w is None or rho_at is None else rho_range(w)

    def rhos(batch: Array) -> Array:
        return np.zeros(len(batch)) if rho_at is None else batch[:, rho_at]

    def feasible(batch: Array) -> Array:
        return (low < rhos(batch)) & (rhos(batch) < high)

    def units(batch: Array) -> tuple[Array, Array]:
        if spillover is None:
            return np.ones((len(batch), 1)), np.ones((1, 2, 1, len(ids)))
        return spillover.at(rhos(batch))

    def averages(batch: Array) -> Array:
        mix, exact = units(batch)
        direct, total = np.einsum("dk,tpk,dn,nep->edt", batch, places, mix, exact.mean(axis=-1), optimize=True)
        return without_rounding(three_effects(direct, total), -1).reshape(len(batch), -1)

    require_feasible(float(feasible(params[None])[0]))
    index = effect_index(list(terms))
    if by_zone:
        direct, total = np.einsum("tp,epz->ezt", places @ params, units(params[None])[1][0])
        return pd.DataFrame(without_rounding(three_effects(direct, total), -1).reshape(len(ids), -1), ids.copy(), index)
    return impact_table(averages, params, covariance, index, feasible, draws, seed)
