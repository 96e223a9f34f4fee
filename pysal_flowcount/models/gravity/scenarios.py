"""Changed data for a prediction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...algebra import Array
from ...algebra.design.pair_columns import PairColumns
from ...errors import InputError, some
from ...inference.exposure import NEW_ZERO
from ...inputs.flows.flows import Flows
from ...inputs.flows.pairs import Pairs, Rows, spread
from ...inputs.flows.tables import with_ids_as_columns
from ...inputs.formulas.flow_variables import FlowVariables
from ...inputs.formulas.zone_design import changed_zones
from ...inputs.frames import as_pandas, has_geometry, numbers, positions
from .model import GravityModel, offset_of, undefined_in
from .unused_changes import warn_of_cancelled, warn_of_unused


def changed_inputs(
    new: Flows | pd.DataFrame, model: GravityModel, kept_totals: Array | None
) -> tuple[PairColumns, Array | float, Array | None]:
    """The design and the offset for changed data, and the pairs that get no prediction."""
    new = as_pandas(new)
    variables = FlowVariables(_changed_pairs(new, model), model.optional)
    _check_same_sources(variables, model)
    design, exposure = model.design.rebuilt(variables), model.exposure and model.exposure.rebuilt(variables)
    undefined = undefined_in(design, exposure, model.unconnected)
    columns, offset = design.matrix(model.weights), offset_of(exposure, variables.pairs, undefined, NEW_ZERO)
    warn_of_unused(model, variables, list(new.columns) if isinstance(new, pd.DataFrame) else [])
    if kept_totals is not None:
        warn_of_cancelled(model, columns, offset, kept_totals if undefined is None else kept_totals * ~undefined)
    return columns, offset, undefined


def _check_same_sources(variables: FlowVariables, model: GravityModel) -> None:
    """A column of the fitted table must not give way to something else that goes by its name."""
    variables.check_unambiguous(model.sources)
    fitted = FlowVariables(model.pairs)
    for name in model.sources:
        if fitted.in_table(name) and not variables.in_table(name) and name not in fitted.of_zones:
            raise InputError(
                f"The fit took {name!r} from the flow table, and the new flows have no such column. Add it, or pass "
                "the frame of zones or a table of the changed pairs, which keep the fitted values."
            )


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
    of_zones = FlowVariables(pairs).of_zones.keys() & model.sources & given.keys()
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
