"""Maps that colour zones by value or by category."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from ..algebra import Array
from ..errors import InputError, check_choice, check_count
from ..inputs.frames import per_zone, plain
from . import _shapes, _style

_SCHEMES = {"quantiles": "Quantiles", "equal_interval": "EqualInterval", "fisher_jenks": "FisherJenks"}
_MOST_CATEGORIES = 20
_JENKS_SAMPLE = 300


def choropleth(
    zones: pd.DataFrame,
    values: str | pd.Series | ArrayLike,
    *,
    ax: Axes | None = None,
    scheme: str = "quantiles",
    k: int = 5,
    bins: Array | Sequence[float] | None = None,
    diverging: bool | None = None,
    cmap: str | None = None,
    colors: Mapping[Any, ColorType] | None = None,
    title: str | None = None,
    legend: bool = True,
) -> Axes:
    """Map a variable on polygons or points. Zones without a value are grey and hatched.

    Parameters
    ----------
    zones : GeoDataFrame
    values : str, Series or array
        A column name, a Series matched by label, or values in the frame's order.
    ax : matplotlib Axes, optional
    scheme : {"quantiles", "equal_interval", "fisher_jenks"}
        How mapclassify forms the classes.
    k : int
        The number of classes. A diverging map has ``(k + 1) // 2`` on each side of zero.
    bins : sequence of float, optional
        The breaks between classes, in place of a scheme. Maps whose bins enclose their values share
        their colours.
    diverging : bool, optional
        Centre the colours on zero. By default, if the values have both signs.
    cmap : str, optional
        The name of a matplotlib colour map.
    colors : dict, optional
        For categories, the colour of each.
    title : str, optional
        By default, the variable's name.
    legend : bool

    Returns
    -------
    matplotlib Axes
    """
    shapes = _shapes.shapes_of(zones)
    check_choice("scheme", scheme, list(_SCHEMES))
    check_count("k", k, 2)
    check_choice("cmap", cmap, [*colormaps, None])
    series = per_zone(values, zones, "values")
    data = pd.Categorical(series) if colors or pd.api.types.is_bool_dtype(series) else plain(series)
    if isinstance(data, pd.Categorical):
        classes, labels, palette = _categories(data, colors)
    else:
        classes, labels, palette = _classes(data, scheme, k, bins, diverging, cmap)
    handles = [Patch(facecolor=colour, edgecolor="#707070", linewidth=0.4) for colour in palette]
    if (classes < 0).any():
        handles.append(Patch(facecolor=_style.MISSING, edgecolor="#707070", linewidth=0.4, hatch="////"))
        labels.append("Missing")
    ax = _style.axes(ax)
    missing = len(palette)
    _shapes.draw(ax, shapes, np.where(classes < 0, missing, classes), [*palette, _style.MISSING], missing)
    if legend:
        _style.legend(ax, handles, labels)
    _style.label(ax, series.name if title is None else title)
    return ax


def _categories(
    data: pd.Categorical, colors: Mapping[Any, ColorType] | None
) -> tuple[Array, list[str], list[ColorType]]:
    count = len(data.categories)
    if count > _MOST_CATEGORIES:
        raise InputError(f"The values have {count:,} categories, too many to tell apart. Map numbers, or merge them.")
    default: list[ColorType] = list(_style.QUALITATIVE)
    if count > len(default):
        default = list(colormaps["viridis"](np.linspace(0, 1, count)))
    palette = [(colors or {}).get(name, default[at]) for at, name in enumerate(data.categories)]
    return data.codes.astype(int), [str(name) for name in data.categories], palette


def _breaks(values: Array, scheme: str, k: int) -> Array:
    """The breaks between classes, strictly inside the range of the values."""
    import mapclassify

    distinct = np.unique(values)
    if len(distinct) <= k:
        return (distinct[1:] + distinct[:-1]) / 2
    if scheme == "fisher_jenks" and len(values) > _JENKS_SAMPLE:
        values = np.quantile(values, np.linspace(0, 1, _JENKS_SAMPLE))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ties give fewer classes, which the legend shows
        return np.unique(getattr(mapclassify, _SCHEMES[scheme])(values, k=k).bins[:-1])


def _classes(
    data: Array, scheme: str, k: int, bins: Array | Sequence[float] | None, diverging: bool | None, cmap: str | None
) -> tuple[Array, list[str], list[ColorType]]:
    known = np.isfinite(data)
    if not known.any():
        return np.full(len(data), -1), [], []
    low, high = data[known].min(), data[known].max()
    diverging = low < 0 < high if diverging is None else diverging
    if bins is not None:
        breaks = np.unique(np.asarray(bins, dtype=float))
    elif high - low <= 1e-9 * max(abs(low), abs(high)):  # a constant, but for rounding
        breaks, low = np.zeros(0), high
    elif diverging and low < 0 < high:
        sizes = _breaks(np.abs(data[known]), scheme, (k + 1) // 2) if k > 2 else np.zeros(0)
        breaks = np.unique(np.r_[-sizes, 0.0, sizes])
    else:
        breaks = _breaks(data[known], scheme, k)
    if diverging:
        breaks = np.union1d(breaks, [0.0])
    if bins is None:
        breaks = breaks[(breaks >= low) & (breaks < high)]
    edges = np.r_[breaks.min(initial=low), breaks, breaks.max(initial=high)]
    if bins is not None and len(breaks) > 1:
        # Breaks that enclose the values are the outer edges, unless the lowest is given twice.
        enclosed = low >= breaks[0] and np.sum(np.equal(bins, breaks[0])) < 2
        edges = edges[1 if enclosed else 0 : -1 if high <= breaks[-1] else None]
        breaks = edges[1:-1]
    if diverging:
        below, count = int(np.sum(edges[:-1] + edges[1:] < 0)), len(edges) - 1
        steps = np.arange(count) - below + 0.5
        reach = 0.0 if low == high == 0 else 0.5
        shades = 0.5 + reach * steps / max(below, count - below)
    else:
        shades = np.linspace(0.08, 0.92, len(edges) - 1)
    palette = list(colormaps[cmap or (_style.DIVERGING if diverging else _style.SEQUENTIAL)](shades))
    return np.where(known, np.searchsorted(breaks, data), -1), _ranges(edges), palette


def _ranges(edges: Array) -> list[str]:
    """Labels with just enough digits to tell the edges apart."""
    for digits in range(3, 13):
        texts = [_style.number(edge, digits) for edge in edges]
        if len(set(texts)) == len(set(edges)):
            break
    return [low if low == high else f"{low} to {high}" for low, high in pairwise(texts)]
