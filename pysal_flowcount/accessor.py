"""`gdf.flowcount`: the package's calls, with the frame as their `data` or `zones`."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from libpysal.graph import Graph
    from numpy.typing import ArrayLike

    from . import (
        CountLagResult,
        ESFLogitResult,
        FlowPanel,
        Flows,
        GravityResult,
        LinearResult,
        PanelGravityResult,
        SimultaneousResult,
    )
    from .inputs.weights import WeightsLike

_OF_FLOWS = (
    "origin",
    "destination",
    "value",
    "where",
    "zone_id",
    "destinations",
    "absent",
    "intrazonal",
    "censored_below",
)


def _package() -> ModuleType:
    # Looked up at call time, so that registering the accessor loads no model.
    return import_module("pysal_flowcount")


@pd.api.extensions.register_dataframe_accessor("flowcount")
class FlowcountAccessor:
    """Each method takes the arguments of the function of the same name, less the frame.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> tokyo = fc.datasets.tokyo_mortality()
    >>> round(tokyo.flowcount.linear("unemployment ~ home_owners", model="durbin").rho, 2)
    0.39
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def flows(self, table: pd.DataFrame, **options: Any) -> Flows:
        """`Flows` between these zones."""
        return _package().Flows(table, self._frame, **options)

    def weights(self) -> Graph:
        """`weights.default` of these zones."""
        return _package().weights.default(self._frame)

    def gravity(
        self, formula: str, flows: Flows | pd.DataFrame, w: WeightsLike | None = None, **options: Any
    ) -> GravityResult:
        """`gravity` on a flow table with the keywords of `Flows`, or on a `Flows` object."""
        if not isinstance(flows, _package().Flows):
            flows = self.flows(flows, **{name: options.pop(name) for name in _OF_FLOWS if name in options})
        return _package().gravity(formula, flows, w, **options)

    def panel(self, table: pd.DataFrame, **options: Any) -> FlowPanel:
        """A `FlowPanel` between these zones."""
        return _package().FlowPanel(table, self._frame, **options)

    def panel_gravity(
        self, formula: str, panel: FlowPanel | pd.DataFrame, w: WeightsLike | None = None, **options: Any
    ) -> PanelGravityResult:
        """`panel_gravity` on a flow table with the keywords of `FlowPanel`, or on a `FlowPanel` object."""
        if not isinstance(panel, _package().FlowPanel):
            names = (*_OF_FLOWS, "period", "attributes")
            panel = self.panel(panel, **{name: options.pop(name) for name in names if name in options})
        return _package().panel_gravity(formula, panel, w, **options)

    def count_lag(self, formula: str, w: WeightsLike | None = None, **options: Any) -> CountLagResult:
        """`count_lag` on these zones."""
        return _package().count_lag(formula, self._frame, w, **options)

    def simultaneous(
        self, first: str, second: str, w1: WeightsLike, w2: WeightsLike, **options: Any
    ) -> SimultaneousResult:
        """`simultaneous` on these zones."""
        return _package().simultaneous(first, second, self._frame, w1, w2, **options)

    def esf_logit(self, formula: str, w: WeightsLike | None = None, **options: Any) -> ESFLogitResult:
        """`esf_logit` on these zones."""
        return _package().esf_logit(formula, self._frame, w, **options)

    def linear(self, formula: str, w: WeightsLike | None = None, **options: Any) -> LinearResult:
        """`linear` on these zones."""
        return _package().linear(formula, self._frame, w, **options)

    def autocorrelation(self, column: str | pd.Series | ArrayLike, w: WeightsLike | None = None) -> pd.DataFrame:
        """`autocorrelation` of a column, with the default weights unless `w` is given."""
        return _package().autocorrelation(*self._variable(column, w))

    def clusters(
        self, column: str | pd.Series | ArrayLike, w: WeightsLike | None = None, **options: Any
    ) -> pd.DataFrame:
        """`clusters` of a column, with the default weights unless `w` is given."""
        return _package().clusters(*self._variable(column, w), **options)

    def _variable(self, column: str | pd.Series | ArrayLike, w: WeightsLike | None) -> tuple[pd.Series, WeightsLike]:
        from .inputs.frames import per_zone

        return per_zone(column, self._frame, "values"), self.weights() if w is None else w
