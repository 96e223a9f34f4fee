"""Drawing zones: polygons as one path per colour, which stays quick for 100,000, and points as dots or cells."""

from __future__ import annotations

import numpy as np
import shapely
from geopandas import GeoSeries
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap
from matplotlib.path import Path
from matplotlib.typing import ColorType

from ..algebra import Array
from ..inputs.distances import are_polygons
from ._view import View

_OUTLINES_UP_TO = 1500
# Points are a raster if they are this many, and fill this share of the grid that they lie on.
_LEAST_CELLS, _LEAST_FILL = 100, 0.05


def _path(polygons: Array) -> Path:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygons)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.diff(ring, prepend=-1) != 0
    codes = np.where(starts, Path.MOVETO, np.where(np.roll(starts, -1), Path.CLOSEPOLY, Path.LINETO))
    return Path(points, codes)


def _on_a_line(values: Array) -> tuple[Array, Array] | None:
    """Each value's place among equal steps, and the edges of those steps; None if they are uneven."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > 1e-6 * np.ptp(values)]
    if not len(gaps):
        return None
    count = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
    step = np.ptp(values) / count
    places = (values - values.min()) / step
    if np.abs(places - places.round()).max() > 0.05 or count > len(values):
        return None
    return places.round().astype(int), values.min() + step * (np.arange(count + 2) - 0.5)


def _as_raster(geometry: Array) -> tuple[Array, Array, Array] | None:
    """For points on a regular grid: each one's flat cell, row by row, and the cells' edges in x and in y."""
    if len(geometry) < _LEAST_CELLS or (shapely.get_type_id(geometry) != shapely.GeometryType.POINT).any():
        return None
    across, up = map(_on_a_line, shapely.get_coordinates(geometry).T)
    if across is None or up is None or len(geometry) < _LEAST_FILL * len(across[1]) * len(up[1]):
        return None
    cells = up[0] * (len(across[1]) - 1) + across[0]
    return (cells, across[1], up[1]) if len(np.unique(cells)) == len(cells) else None


def draw(
    ax: Axes, view: View, shapes: GeoSeries, classes: Array, colours: list[ColorType], hatched: int | None = None
) -> None:
    """Fill each zone with its class's colour. Points on a grid become cells, and other shapes dots."""
    geometry = np.asarray(shapes.array)
    present = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry))
    geometry, classes = geometry[present], classes[present]
    for at in np.flatnonzero(shapely.get_type_id(geometry) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(shapely.get_parts(geometry[at]))  # as make_valid leaves them
        geometry[at] = shapely.multipolygons(parts[are_polygons(parts)]) if are_polygons(parts).any() else geometry[at]
    polygons, outlined = are_polygons(geometry), len(geometry) <= _OUTLINES_UP_TO
    view.frame(ax, 0.02 if polygons.any() or not outlined else 0.05)
    if (raster := _as_raster(geometry)) is not None:
        cells, x, y = raster
        grid = np.full((len(y) - 1, len(x) - 1), np.nan)
        grid.flat[cells] = classes
        ax.pcolormesh(x, y, grid, cmap=ListedColormap(colours), vmin=-0.5, vmax=len(colours) - 0.5, rasterized=True)
        return
    for index, colour in enumerate(colours):
        members = classes == index
        if (members & polygons).any():
            hatch = "////" if index == hatched else None
            edge = "#808080" if outlined or hatch else colour
            layer = PathCollection([_path(geometry[members & polygons])], facecolors=[colour], edgecolors=[edge])
            layer.set(linewidth=0.25 if outlined else 0.1, hatch=hatch, rasterized=not outlined)
            ax.add_collection(layer, autolim=False)
        if (members & ~polygons).any():
            x, y = shapely.get_coordinates(shapely.centroid(geometry[members & ~polygons])).T
            size, marker = float(np.clip(12_000 / len(geometry), 0.4, 36)), "X" if index == hatched else "o"
            edge = "#505050" if outlined else "none"
            ax.scatter(
                x, y, size, color=colour, marker=marker, edgecolors=edge, linewidths=0.3, rasterized=not outlined
            )
    ax.update_datalim(view.bounds.reshape(2, 2))
