"""The figures that results share. matplotlib is loaded when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..algebra import Array
from ..errors import InputError, check_choice
from ..inference.spreg_results import SpregModel, SpregResult
from ..inputs.frames import has_geometry, positions, zone_frame
from ..inputs.weights import WeightsLike
from .base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

    from ..plot._view import CRSLike, Extent


class Map(TypedDict, total=False):
    """The keywords of one choropleth."""

    values: Array | pd.Series
    bins: Array | Sequence[float]
    diverging: bool
    scheme: str
    cmap: str
    k: int
    colors: Mapping[Any, ColorType] | None


class Scatter(NamedTuple):
    observed: Array
    fitted: Array
    name: str
    counts: bool = False
    noun: str = "fitted"


def zone_figure(
    frame: pd.DataFrame, maps: Mapping[str, Map], scatter: Scatter | None, title: str, extent: Extent, crs: CRSLike
) -> Figure:
    """A figure of choropleths (their keywords by title) and of observed against fitted values."""
    from ..plot import _style, choropleth
    from ..plot._view import framed
    from ..plot.scatter import observed_against_fitted

    if scatter is not None and not has_geometry(frame):
        maps = {}
    shared = framed(frame, extent, crs) if maps else None
    count = len(maps) if scatter is None else len(maps) + 1
    figure, axes = _style.panels(count, 2 if count in (2, 4) else 3, shared.view.aspect if shared else 0.8, title)
    for ax, (name, options) in zip(axes, maps.items(), strict=False):
        choropleth(frame, ax=ax, title=name, extent=shared, **options)
    if scatter is not None:
        observed_against_fitted(
            scatter.observed, scatter.fitted, scatter.name, axes[-1], scatter.counts, noun=scatter.noun
        )
    return figure


def shared_breaks(*values: Array) -> Array:
    """Quintiles of several variables together, so that their maps have the same colours."""
    return np.nanquantile(np.concatenate(values), np.linspace(0, 1, 6))


def linear_maps(observed: Array, fitted: Array, name: str | None = None) -> dict[str, Map]:
    """Observed values, fitted values and residuals; `name` tells one response's maps from another's."""
    bins = shared_breaks(observed, fitted)
    titles = ["Observed", "Fitted", "Residual"]
    if name is not None:
        titles = [f"Observed {name}", f"Fitted {name}", f"Residual of {name}"]
    return {
        titles[0]: {"values": observed, "bins": bins, "diverging": False},
        titles[1]: {"values": fitted, "bins": bins, "diverging": False},
        titles[2]: {"values": observed - fitted, "diverging": True},
    }


def impact_figure(frame: pd.DataFrame, by_zone: pd.DataFrame, term: str, extent: Extent, crs: CRSLike) -> Figure:
    check_choice("term", term, list(by_zone.columns.unique("term")))
    chosen = by_zone.xs(term, axis=1, level="term")
    titles = [label if isinstance(label, str) else f"{label[1]} on {label[0]}" for label in chosen.columns]
    maps: dict[str, Map] = {
        title[0].upper() + title[1:]: {"values": chosen[label].to_numpy(), "diverging": True}
        for title, label in zip(titles, chosen.columns, strict=True)
    }
    return zone_figure(frame, maps, None, f"Impacts of {term}", extent, crs)


def _is_reordered(column: Array, response: Array) -> bool:
    """Whether a column holds the response's values, but in another order."""
    if column.dtype.kind not in "iuf":
        return False
    return np.allclose(np.sort(column), np.sort(response)) and not np.allclose(column, response)


def plot_fit(
    model: Result | SpregResult,
    zones: pd.DataFrame | None = None,
    w: WeightsLike | None = None,
    *,
    extent: Extent = None,
    crs: CRSLike = None,
) -> Figure | Axes:
    """Maps of a model's observed values, fitted values and residuals, for spreg's results too.

    Parameters
    ----------
    model : result
        A result of this package, or of spreg.
    zones : GeoDataFrame, optional
        For a spreg result, its zones: in spreg's row order, or in any order if `w` is given.
    w : Graph or W, optional
        The weights as they were given to spreg, whose ids say which zone each row is.
    extent, crs : optional
        What the maps show and in which projection, as for `plot.choropleth`.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> tokyo = fc.datasets.tokyo_mortality()
    >>> fit = fc.linear("unemployment ~ home_owners", tokyo, model="durbin")
    >>> figure = fc.plot_fit(fit)
    """
    if isinstance(model, Result):
        return model.plot(extent=extent, crs=crs)
    theirs, frame = SpregModel(model, w), zone_frame(zones, "zones")
    if theirs.ids is not None:
        frame = frame.iloc[positions(theirs.ids, frame.index, "the frame")]
    if len(frame) != len(theirs.y):
        raise InputError(f"The model has {len(theirs.y):,} rows and zones has {len(frame):,}. Pass the fitted zones.")
    if model.name_y in frame and _is_reordered(frame[model.name_y].to_numpy(), theirs.y):
        raise InputError(
            f"The zones' {model.name_y!r} is in another order than the model's. Pass the zones in spreg's row order "
            "and leave w out, or pass a w whose ids are the zones' index."
        )
    fitted = np.ravel(model.predy)
    scatter = Scatter(theirs.y, fitted, model.name_y)
    return zone_figure(frame, linear_maps(theirs.y, fitted), scatter, f"{theirs.title}: {model.name_y}", extent, crs)
