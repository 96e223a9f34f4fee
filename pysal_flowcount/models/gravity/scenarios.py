"""Changed data for a prediction, and keeping a constrained model's totals under it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...algebra import Array
from ...algebra.fixed_effects import FixedEffects
from ...errors import ConvergenceWarning, InputError, some, warn
from ...inputs.flow_variables import FlowVariables
from ...inputs.flows import Flows, with_ids_as_columns
from ...inputs.frames import has_geometry, positions
from ...inputs.pairs import Pairs, spread
from ...inputs.zone_design import changed_zones
from .model import GravityModel


def changed_pairs(new: Any, model: GravityModel) -> Pairs:
    """The fitted pairs with other zones, other pair variables or both."""
    pairs = model.pairs
    if isinstance(new, Flows):
        if new._pairs.square != pairs.square:
            raise InputError("The new flows must have the same layers as the fitted ones. Check destinations=.")
        orders = []
        for fitted, layer, dropped in zip(pairs.layers, new._pairs.layers, model.dropped, strict=True):
            kept = np.flatnonzero(~layer.index.isin(dropped))
            orders.append(kept[positions(fitted.index, layer.index[kept], "the new flows' zones")])
        return new._pairs.select(*orders)
    if not isinstance(new, pd.DataFrame):
        raise InputError(f"new must be Flows, a frame of zones or a table of pairs, not {type(new).__name__}.")
    if all(name in new.columns or name in new.index.names for name in pairs.id_columns):
        return _with_pair_values(with_ids_as_columns(new, pairs.id_columns), model)
    fits = [new.index.isin(layer.index).mean() for layer in pairs.layers]
    if not pairs.square and fits[0] == fits[1] == 1:
        raise InputError("Both layers have these ids, so it is unclear which one changed. Pass a Flows object.")
    side = int(fits[1] > fits[0])
    zones = changed_zones(new, pairs.layers[side].index, model.dropped[side])
    changed = replace(pairs, **{("origins", "second_layer")[side]: zones})  # type: ignore[arg-type]
    if "distance" in vars(pairs) and (not has_geometry(zones) or zones.geometry.equals(pairs.layers[side].geometry)):
        vars(changed)["distance"] = pairs.distance
    return changed


def _with_pair_values(table: pd.DataFrame, model: GravityModel) -> Pairs:
    """Pairs that the table does not list keep their values."""
    pairs = model.pairs
    for name, dropped in zip(pairs.id_columns, model.dropped, strict=True):
        table = table[~table[name].isin(dropped)]
    given, listed = spread(table.rename(columns=pairs.aliases), pairs)
    columns = dict(pairs.columns)
    if "distance" in vars(pairs):
        columns.setdefault("distance", pairs.distance.ravel())
    sources = {name for column in model.design.columns for piece in column.pieces for name in piece.sources}
    of_zones = FlowVariables(pairs).of_zones.keys() & sources & given.keys()
    if of_zones or not given.keys() & columns.keys():
        raise InputError(
            f"A table of pairs can change only pair variables ({some(columns)}). To change a zone variable, "
            "pass the frame of zones, and leave its o_ and d_ columns out of the table."
        )
    for name in given.keys() & columns.keys():
        merged = np.where(listed, np.asarray(given[name]), np.asarray(columns[name]))
        columns[name] = pd.Categorical(merged) if isinstance(columns[name], pd.Categorical) else merged.astype(float)
    return replace(pairs, columns=columns)


def balanced(mean: Array, target: Array, effects: FixedEffects) -> Array:
    """Rescale rows, columns or both until their totals are the target's."""
    wanted = target.sum(axis=1), target.sum(axis=0)
    rows, columns = np.ones(len(mean)), np.ones(mean.shape[1])
    for _ in range(20_000):
        if effects.origin:
            rows = wanted[0] / np.maximum(mean @ columns, 1e-300)
        if not effects.destination:
            break
        previous, columns = columns, wanted[1] / np.maximum(rows @ mean, 1e-300)
        if not effects.origin or np.allclose(columns, previous, rtol=1e-11, atol=0):
            break
    else:
        warn(
            "Balancing the predicted flows to their totals did not converge, so the origins' are off.",
            ConvergenceWarning,
        )
    return rows[:, None] * mean * columns
