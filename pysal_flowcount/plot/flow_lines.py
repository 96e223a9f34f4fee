"""Maps of flows as curved arrows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path

from ..algebra import Array
from ..errors import InputError, check_count
from ..inputs.distances import centroids, geometries
from ..inputs.flows import Flows
from ..inputs.frames import numbers
from ..inputs.pairs import Pairs, Rows, spread
from . import _shapes, _style

_THINNEST, _WIDEST = 0.4, 5.0
_BEND = 0.14
_STEPS, _HEAD_AT = 25, 15
_HEAD = np.array([1, -0.7 + 0.65j, -0.35, -0.7 - 0.65j, 1])


def flows(
    flows: Flows,
    column: str | pd.Series | None = None,
    *,
    top: int = 50,
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Draw the largest flows between zones as arrows whose width is proportional to the flow.

    Each line bends to its right, so the two directions of a pair do not overlap.

    Parameters
    ----------
    flows : Flows
    column : str or Series, optional
        By default, the column that holds the flows. A Series by (origin, destination), such as a
        prediction, is matched by label. Only positive values are drawn.
    top : int
        How many flows to draw.
    ax : matplotlib Axes, optional
    title : str, optional

    Returns
    -------
    matplotlib Axes
    """
    if not isinstance(flows, Flows):
        raise InputError(
            f"plot.flows takes a Flows object, not {type(flows).__name__}. Build one with Flows(table, zones)."
        )
    check_count("top", top, 1)
    if isinstance(column, pd.Series):
        if column.index.nlevels != 2:
            raise InputError("A Series of flows must be indexed by (origin, destination), as predict() returns it.")
        table = column.rename("value").rename_axis(flows._pairs.id_columns).reset_index()
        values = numbers(pd.Series(spread(Rows.of(table, flows._pairs), flows._pairs)[0]["value"]), "The flows")
        return draw_flows(flows._pairs, values, str(column.name or "flow"), top, ax, title)
    column = flows._pairs.main_column if column is None else column
    return draw_flows(flows._pairs, flows._pairs.as_flows(column), str(column), top, ax, title)


def draw_flows(
    pairs: Pairs, values: Array, name: str, top: int = 50, ax: Axes | None = None, title: str | None = None
) -> Axes:
    layers = [geometries(layer, "A flow map", "plot the matrix instead") for layer in pairs.layers]
    if layers[0].crs is not None and layers[1].crs is not None:
        layers[1] = layers[1].to_crs(layers[0].crs)
    sizes = np.where(np.isfinite(values), values, 0.0).ravel()
    if pairs.square:
        sizes[pairs.diagonal] = 0.0
    cells = np.flatnonzero(sizes > 0)
    count = len(cells)
    if count > top:
        cells = cells[np.argpartition(sizes[cells], -top)[-top:]]
    cells = cells[np.argsort(sizes[cells], kind="stable")]

    ax = _style.axes(ax)
    base = _shapes.in_one_piece(layers[0] if pairs.square else pd.concat(layers))
    layers = [base.iloc[: len(layers[0])], base.iloc[-len(layers[1]) :]]
    _shapes.draw(ax, base, (np.arange(len(base)) >= len(layers[0])).astype(int), ["#f2f2f2", "#fde7c4"])
    if len(cells):
        stretch = _shapes.stretch(base)
        places = [centroids(layer) @ [1, 1j * stretch] for layer in layers]
        rows, columns = np.divmod(cells, pairs.shape[1])
        largest = sizes[cells[-1]]
        _arrows(
            ax, places[0][rows], places[1][columns], np.maximum(_WIDEST * sizes[cells] / largest, _THINNEST), stretch
        )
        marks = [
            float(f"{mark:.2g}")
            for mark in np.geomspace(largest, max(sizes[cells[0]], largest * _THINNEST / _WIDEST), 3)
        ]
        marks = list(dict.fromkeys(marks))
        handles = [Line2D([], [], color=_style.ACCENT, linewidth=_WIDEST * mark / largest) for mark in marks]
        _style.legend(ax, handles, [_style.number(mark) for mark in marks], name)
    shown = f"Largest {len(cells):,} of {count:,} flows" if count > top else "Flows between zones"
    _style.label(ax, shown if title is None else title)
    return ax


def _arrows(ax: Axes, start: Array, end: Array, widths: Array, stretch: float) -> None:
    """Points are complex numbers, in coordinates that have the page's proportions."""
    along = np.linspace(0, 1, _STEPS)
    curves = start[:, None] + (end - start)[:, None] * (along - 4j * _BEND * along * (1 - along))
    points = np.stack([curves.real, curves.imag / stretch], axis=2)
    ax.add_collection(LineCollection(list(points), linewidths=widths, colors=_style.ACCENT, alpha=0.6, zorder=2))
    turned = np.exp(1j * np.angle(curves[:, _HEAD_AT + 1] - curves[:, _HEAD_AT - 1]))[:, None] * _HEAD
    x, y = points[:, _HEAD_AT].T
    heads = ax.scatter(x, y, (2.2 + 0.9 * widths) ** 2, color="#08306b", linewidths=0, zorder=3)
    heads.set_paths([Path(np.column_stack([head.real, head.imag]), closed=True) for head in turned])
    ax.autoscale_view()
