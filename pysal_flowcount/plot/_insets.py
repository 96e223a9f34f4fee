"""Insets: for where heavy flows are too short to read, and for zones that lie far from the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import shapely
from geopandas import GeoSeries
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from ..algebra import Array
from ..inputs.geometry.distances import are_polygons
from . import _style
from ._view import View

# As shares of the map's longer side: a short flow, the inset's side, and how far a crowd may reach.
_SHORT, _SIDE, _REACHES = 0.06, 0.4, (0.01, 0.02, 0.03, 0.045, 0.07)
_LEAST_SHARE, _LEAST_FLOWS = 0.2, 3
_MOST_REMOTE, _REMOTE_SIDES = 3, (0.18, 0.14, 0.1)
_LEAST_FILL = 0.05
_INK = "#404040"


def _lattice(bounds: Array) -> Array:
    """Points that cover a rectangle."""
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 15), np.linspace(bounds[1], bounds[3], 15))
    return np.column_stack([x.ravel(), y.ravel()])


def crowded(view: View, ends: Array, sizes: Array) -> View | None:
    """A square about the core of the heaviest crowd of short flows, if they are much of what is drawn."""
    scale = np.array([1, view.stretch])
    points, side = ends @ (scale * [1, 1j]), ((view.bounds[2:] - view.bounds[:2]) * scale).max()
    short = np.abs(points[:, 1] - points[:, 0]) < _SHORT * side
    centres = points[short][-200:].mean(axis=1)
    if not len(centres):
        return None
    apart = np.abs(points - centres[:, None, None]).max(axis=2) / side
    crowds = [near[np.argmax(near @ sizes)] for near in (short & (apart < reach) for reach in _REACHES)]
    chosen = next(crowd for crowd in crowds if crowd @ sizes >= 0.7 * crowds[-1] @ sizes)
    if chosen.sum() < _LEAST_FLOWS or sizes[chosen].sum() < _LEAST_SHARE * sizes.sum():
        return None
    low, high = ends[chosen].min(axis=(0, 1)), ends[chosen].max(axis=(0, 1))
    reach = 0.7 * ((high - low) * scale).max() / scale
    bounds = np.r_[(low + high) / 2 - reach, (low + high) / 2 + reach]
    return View(bounds, view.geographic) if reach.all() else None


def in_emptiest_corner(ax: Axes, close: View, ends: Array, places: Array) -> tuple[Axes, int]:
    """Square axes over the corner that hides the fewest flows and zones, and how many zones' centres it does hide."""
    ax.apply_aspect()
    full = min(_SIDE * max(ax.bbox.size), 0.47 * min(ax.bbox.size)) / np.array(ax.bbox.size)
    along = np.linspace(0, 1, 9)[:, None, None]
    groups = [_lattice(close.bounds), (along * ends[:, 0] + (1 - along) * ends[:, 1]).reshape(-1, 2), places]
    groups = [ax.transAxes.inverted().transform(ax.transData.transform(points)) for points in groups]

    def hidden(box: Array) -> list[float]:
        return [((points >= box[:2]) & (points <= box[:2] + box[2:])).all(axis=1).mean() for points in groups]

    corners = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])
    boxes = [np.r_[corner * (1 - share * full), share * full] for share in (1, 0.85, 0.7) for corner in corners]
    box = min(boxes, key=lambda box: np.dot(hidden(box), [100, 5, 1]) - 0.1 * box[2] / full[0])
    return ax.inset_axes(tuple(box)), round(hidden(box)[2] * len(places))


def _boxed(inset: Axes, width: float) -> None:
    inset.set_axis_on()
    inset.set(xticks=[], yticks=[], facecolor="white")
    inset.spines[:].set(color=_INK, linewidth=width)


def for_remote_zones(ax: Axes, view: View, shapes: GeoSeries) -> dict[int, Axes]:
    """Axes for each of a few zones that are out of view, in empty room on their own side of the map."""
    if not 0 < len(view.hidden) <= _MOST_REMOTE or not are_polygons(shapes).all():
        return {}
    ax.apply_aspect()
    sizes = [np.minimum(side * max(ax.bbox.size) / np.array(ax.bbox.size), 1) for side in _REMOTE_SIDES]
    onto, found = ax.transData + ax.transAxes.inverted(), {}
    taken = list(shapely.transform(shapely.convex_hull(shapely.get_parts(shapes.to_numpy())), onto.transform))
    for zone in sorted(view.hidden, key=lambda at: -shapes.iloc[at].area):
        true = onto.transform(shapely.get_coordinates(shapes.iloc[zone].representative_point()))
        boxes = np.vstack([np.hstack([corners := _lattice(np.r_[0, 0, 1 - size]), corners + size]) for size in sizes])
        blocked = shapely.STRtree(taken).query(shapely.box(*(boxes + 0.005 * np.array([-1, -1, 1, 6])).T), "intersects")
        if len(boxes := np.delete(boxes, blocked[0], axis=0)):
            spans = boxes[:, 2:] - boxes[:, :2]
            best = np.argmin(np.hypot(*(boxes[:, :2] + spans / 2 - true.clip(0, 1)).T) - 3 * spans.min(axis=1))
            found[zone] = ax.inset_axes((*boxes[best, :2], *spans[best]))
            taken.append(shapely.box(*boxes[best] + [0, 0, 0, 0.03]))
    return found


def bulk_of(zone: GeoSeries) -> View:
    """A view of as many of one zone's largest parts as leave its colour plain to see."""
    parts = shapely.get_parts(zone.to_numpy())
    parts = parts[np.argsort(-shapely.area(parts))]
    low, high = np.minimum.accumulate(shapely.bounds(parts)[:, :2]), np.maximum.accumulate(shapely.bounds(parts)[:, 2:])
    count = max(1, np.argmin(np.r_[np.cumsum(shapely.area(parts)) >= _LEAST_FILL * np.prod(high - low, axis=1), False]))
    view = View.of(GeoSeries(parts[:count], crs=zone.crs), "all")
    return view if view.holds(np.array([low[-1], high[-1]])).all() else replace(view, clipped=[0])


def name_remote(inset: Axes, name: object) -> None:
    _boxed(inset, 0.3)
    _style.write(inset.set_title("-", fontsize=6, color=_INK, pad=1.5), name)


def link(ax: Axes, inset: Axes, close: View) -> None:
    """Frame the inset, and the area that it shows."""
    _boxed(inset, 0.7)
    corner, (width, height) = tuple(close.bounds[:2]), close.bounds[2:] - close.bounds[:2]
    ax.add_artist(Rectangle(corner, width, height, fill=False, edgecolor=_INK, linewidth=0.7, zorder=4))
