"""The panels of a gravity model's figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from ...errors import check_choice
from ...inputs.frames import has_geometry
from .families.base import FittedFamily

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "outflow": "Outflow",
    "inflow": "Inflow",
    "net": "Net inflow",
    "residual_out": "Mean residual by origin",
    "residual_in": "Mean residual by destination",
}
_EFFECTS = {"origin_effect": "Origin effect", "destination_effect": "Destination effect"}
_BY_ORIGIN = ("outflow", "residual_out", "origin_effect")


def draw(family: FittedFamily, frame: pd.DataFrame, title: str, kind: str | None, ax: Axes | None) -> Figure | Axes:
    from ...plot import _shapes, _style, choropleth
    from ...plot.flow_lines import draw_flows
    from ...plot.scatter import observed_against_fitted

    model, pairs = family.model, family.model.pairs

    effects = list(_EFFECTS) if family.findings.error_params is not None else []

    def panel(name: str, ax: Axes | None) -> Axes:
        if name == "fit":
            return observed_against_fitted(model.y, family.fitted, model.response_name, ax, family.log_axes)
        if name == "flows":
            return draw_flows(pairs, pairs.as_flows(model.flow_column), model.flow_column, 30, ax)
        layer = frame if pairs.square else frame.loc["origin" if name in _BY_ORIGIN else "destination"]
        return choropleth(
            layer, name, ax=ax, title=(_TITLES | _EFFECTS)[name], diverging=name not in ("outflow", "inflow")
        )

    offered = [name for name in _TITLES if pairs.square or name != "net"] + effects
    if kind is not None:
        check_choice("kind", kind, ["flows", *offered, "fit"])
        return panel(kind, ax)
    names = ["flows", "net" if pairs.square else "residual_in", "outflow", "inflow", "residual_out", "fit"]
    if effects:
        names = [*effects, "residual_out", "residual_in", "flows", "fit"]
    mapped = all(has_geometry(layer) for layer in pairs.layers)
    if mapped:  # once for all the panels
        frame = frame.assign(**{frame.geometry.name: _shapes.shapes_of(frame)})
    figure, axes = _style.panels(len(names) if mapped else 1, 2, _shapes.aspect(frame) if mapped else 0.8, title)
    for name, place in zip(names if mapped else ["fit"], axes, strict=True):
        panel(name, place)
    return figure
