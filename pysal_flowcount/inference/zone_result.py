"""What results with one response per zone share: their series, their frame and their maps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..algebra import Array
from ..errors import check_choice
from ..inputs.frames import has_geometry
from .result import Result, ordered_index

EFFECTS = ["direct", "indirect", "total"]


def three_effects(direct: Array, total: Array) -> Array:
    """Direct, indirect and total effects, along a new last axis."""
    return np.stack([direct, total - direct, total], axis=-1)


def effect_index(terms: Sequence[str], effects: Sequence[Any] = EFFECTS) -> pd.MultiIndex:
    return ordered_index([(term, effect) for term in terms for effect in effects], ["term", "effect"])


def zone_figure(frame: pd.DataFrame, maps: dict[str, Any], scatter: dict[str, Any] | None, title: str) -> Any:
    """A figure of choropleths (their keywords by title) and of observed against fitted values."""
    from ..plot import _shapes, _style, choropleth
    from ..plot.scatter import observed_against_fitted

    if scatter is not None and not has_geometry(frame):
        maps = {}
    count = len(maps) + (scatter is not None)
    figure, axes = _style.panels(count, 2 if count in (2, 4) else 3, _shapes.aspect(frame) if maps else 0.8, title)
    for ax, (name, options) in zip(axes, maps.items(), strict=False):
        choropleth(frame, ax=ax, title=name, **options)
    if scatter is not None:
        observed_against_fitted(ax=axes[-1], **scatter)
    return figure


def shared_breaks(*values: Any) -> Array:
    """Quintiles of several variables together, so that their maps have the same colours."""
    return np.nanquantile(np.concatenate(values), np.linspace(0, 1, 6))


def impact_figure(frame: pd.DataFrame, by_zone: pd.DataFrame, term: str) -> Any:
    check_choice("term", term, list(by_zone.columns.unique("term")))
    chosen = by_zone.xs(term, axis=1, level="term")
    titles = [label if isinstance(label, str) else f"{label[1]} on {label[0]}" for label in chosen.columns]
    maps = {
        title[0].upper() + title[1:]: {"values": chosen[label].to_numpy(), "diverging": True}
        for title, label in zip(titles, chosen.columns, strict=True)
    }
    return zone_figure(frame, maps, None, f"Impacts of {term}")


class ZoneResult(Result):
    _frame: pd.DataFrame

    @abstractmethod
    def _maps(self) -> dict[str, Any]:
        """The keywords of each choropleth of `plot`, by title."""

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(np.array(values), self._frame.index.copy(), name=name)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values by zone id, for zones without a response too."""
        return self._series(self._observed_and_fitted()[1], "fitted")

    @property
    def residuals(self) -> pd.Series:
        """Observed minus fitted values by zone id."""
        return self._series(np.subtract(*self._observed_and_fitted()), "residual")

    def to_frame(self) -> pd.DataFrame:
        """The fitted zones with their `fitted` value and `residual`, ready for `.plot()` and `.explore()`."""
        return self._frame.assign(fitted=self.fitted, residual=self.residuals)

    def _scatter(self) -> dict[str, Any]:
        observed, fitted = self._observed_and_fitted()
        return {"observed": observed, "fitted": fitted, "name": self.name_y}

    def plot(self) -> Any:
        """Maps of observed values, fitted values and residuals, and observed against fitted.

        Returns
        -------
        matplotlib Figure
        """
        return zone_figure(self._frame, self._maps(), self._scatter(), f"{self._estimates.title}: {self.name_y}")

    def plot_impacts(self, term: str, **options: Any) -> Any:
        """Maps of one term's direct, indirect and total impact on each zone.

        Parameters
        ----------
        term : str
            A term of `impacts()`.
        **options
            Passed to `impacts`.

        Returns
        -------
        matplotlib Figure
        """
        return impact_figure(self._frame, self.impacts(by_zone=True, **options), term)
