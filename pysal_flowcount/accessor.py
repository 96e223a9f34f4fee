"""`gdf.flowcount`: the package's calls, with the frame as their `data` or `zones`."""

from __future__ import annotations

from importlib import import_module
from typing import Any

import pandas as pd


def _package() -> Any:
    # Looked up at call time, so that registering the accessor loads no model.
    return import_module("pysal_flowcount")


@pd.api.extensions.register_dataframe_accessor("flowcount")
class FlowcountAccessor:
    """Each method takes the arguments of the function of the same name, less the frame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def flows(self, table: pd.DataFrame, **options: Any) -> Any:
        """`Flows` between these zones."""
        return _package().Flows(table, self._frame, **options)

    def weights(self) -> Any:
        """`weights.default` of these zones."""
        return _package().weights.default(self._frame)

    def gravity(self, formula: str, flows: Any, w: Any = None, **options: Any) -> Any:
        """`gravity` on a flow table with the keywords of `Flows`, or on a `Flows` object."""
        if isinstance(flows, pd.DataFrame):
            names = ("origin", "destination", "zone_id", "destinations", "absent", "intrazonal")
            flows = self.flows(flows, **{name: options.pop(name) for name in names if name in options})
        return _package().gravity(formula, flows, w, **options)

    def count_lag(self, formula: str, w: Any = None, **options: Any) -> Any:
        """`count_lag` on these zones."""
        return _package().count_lag(formula, self._frame, w, **options)

    def simultaneous(self, first: str, second: str, w1: Any, w2: Any, **options: Any) -> Any:
        """`simultaneous` on these zones."""
        return _package().simultaneous(first, second, self._frame, w1, w2, **options)

    def esf_logit(self, formula: str, w: Any = None, **options: Any) -> Any:
        """`esf_logit` on these zones."""
        return _package().esf_logit(formula, self._frame, w, **options)

    def linear(self, formula: str, w: Any = None, **options: Any) -> Any:
        """`linear` on these zones."""
        return _package().linear(formula, self._frame, w, **options)

    def autocorrelation(self, column: Any, w: Any = None) -> pd.DataFrame:
        """`autocorrelation` of a column, with the default weights unless `w` is given."""
        return _package().autocorrelation(*self._variable(column, w))

    def clusters(self, column: Any, w: Any = None, **options: Any) -> pd.DataFrame:
        """`clusters` of a column, with the default weights unless `w` is given."""
        return _package().clusters(*self._variable(column, w), **options)

    def _variable(self, column: Any, w: Any) -> tuple[pd.Series, Any]:
        from .inputs.frames import per_zone

        return per_zone(column, self._frame, "values"), self.weights() if w is None else w
