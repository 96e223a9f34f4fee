"""Changed data for a prediction, and keeping a constrained model's totals under it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...algebra import Array
from ...algebra.fixed_effects import FixedEffects
from ...algebra.pair_columns import PairColumns
from ...errors import ConvergenceWarning, DataWarning, InputError, some, warn
from ...inputs.flow_variables import FlowVariables
from ...inputs.flows import Flows
from ...inputs.frames import as_pandas, has_geometry, numbers, positions
from ...inputs.pairs import Pairs, Rows, spread
from ...inputs.tables import with_ids_as_columns
from ...inputs.zone_design import changed_zones
from .model import GravityModel, offset_of, undefined_in


def changed_inputs(new: Flows | pd.DataFrame, model: GravityModel) -> tuple[PairColumns, Array | float, Array | None]:
    """The design and the offset for changed data, and the pairs for which it has no values."""
    new = as_pandas(new)
    variables = FlowVariables(_changed_pairs(new, model), model.optional)
    variables.check_unambiguous(_sources(model))
    design, exposure = model.design.rebuilt(variables), model.exposure and model.exposure.rebuilt(variables)
    undefined = undefined_in(design, exposure)
    columns, offset = design.matrix(model.weights), offset_of(exposure, variables.pairs, undefined)
    if isinstance(new, pd.DataFrame) and (unread := _unread(new, model)) and _is_as_fitted(columns, offset, model):
        warn(
            f"Nothing that the model reads has changed, and it does not read {some(unread)}. Change the zones' own "
            "column (x, not o_x or d_x), or a pair variable that is in the formula.",
            DataWarning,
        )
    return columns, offset, undefined


def _unread(new: pd.DataFrame, model: GravityModel) -> list[Hashable]:
    """The frame's columns that are neither the zones' own nor pair variables, such as a new o_x."""
    pairs = model.pairs
    of_pairs = {*pairs.columns, *pairs.aliases, *pairs.id_columns, *_sources(model)}
    known = {*(of_pairs - FlowVariables(pairs).of_zones.keys()), *pairs.origins, *pairs.destinations}
    return [name for name in new.columns if name not in known]


def _is_as_fitted(columns: PairColumns, offset: Array | float, model: GravityModel) -> bool:
    """Compares one irrational mix of the columns, which no real change leaves as it was."""
    mix = np.sqrt(np.arange(2.0, columns.size + 2))
    return np.allclose(columns.dot(mix) + offset, model.columns().dot(mix) + model.offset, 1e-13, 0)


def _sources(model: GravityModel) -> list[str]:
    columns = model.design.columns + (model.exposure.columns if model.exposure else [])
    return [name for column in columns for piece in column.pieces for name in piece.sources]


def _changed_pairs(new: Flows | pd.DataFrame, model: GravityModel) -> Pairs:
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
    layers = zip(pairs.layers, model.dropped, strict=True)
    fits = [(new.index.isin(layer.index) | new.index.isin(dropped)).mean() for layer, dropped in layers]
    if not pairs.square and fits[0] == fits[1] == 1:
        raise InputError("Both layers have these ids, so it is unclear which one changed. Pass a Flows object.")
    side = int(fits[1] > fits[0])
    zones = changed_zones(new, pairs.layers[side].index, model.dropped[side])
    changed = replace(pairs, second_layer=zones) if side else replace(pairs, origins=zones)
    if "distance" in vars(pairs) and (not has_geometry(zones) or zones.geometry.equals(pairs.layers[side].geometry)):
        vars(changed)["distance"] = pairs.distance
    return changed


def _with_pair_values(table: pd.DataFrame, model: GravityModel) -> Pairs:
    """Pairs that the table does not list keep their values."""
    pairs = model.pairs
    for name, dropped in zip(pairs.id_columns, model.dropped, strict=True):
        table = table[~table[name].isin(dropped)]
    given, listed = spread(Rows.of(table.rename(columns=pairs.aliases), pairs), pairs)
    columns = dict(pairs.columns)
    if "distance" in vars(pairs):
        columns.setdefault("distance", pairs.distance.ravel())
    of_zones = FlowVariables(pairs).of_zones.keys() & _sources(model) & given.keys()
    if of_zones or not given.keys() & columns.keys():
        raise InputError(
            f"A table of pairs can change only pair variables ({some(columns)}). To change a zone variable, "
            "pass the frame of zones, and leave its o_ and d_ columns out of the table."
        )
    for name in given.keys() & columns.keys():
        if not isinstance(columns[name], pd.Categorical):
            given[name] = numbers(pd.Series(given[name]), f"The new {name!r}")
        kind = object if isinstance(columns[name], pd.Categorical) else float
        merged = np.where(listed, np.asarray(given[name].astype(kind)), np.asarray(columns[name].astype(kind)))
        columns[name] = pd.Categorical(merged) if isinstance(columns[name], pd.Categorical) else merged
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
