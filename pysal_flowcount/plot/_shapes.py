"""Drawing zones as one path per colour, which stays quick for 100,000 cells."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from matplotlib.typing import ColorType

from ..algebra import Array
from ..errors import InputError
from ..inputs.distances import are_polygons
from ..inputs.frames import has_geometry

_OUTLINES_UP_TO = 1500


def shapes_of(frame: pd.DataFrame) -> GeoSeries:
    if not isinstance(frame, pd.DataFrame) or not has_geometry(frame):
        raise InputError("A map needs the zones' geometry. Pass the zones as a GeoDataFrame.")
    return in_one_piece(frame.geometry)


def in_one_piece(shapes: GeoSeries) -> GeoSeries:
    """A region that straddles the date line, with its longitudes running on past 180."""
    if shapes.crs is None or not shapes.crs.is_geographic or not np.ptp(shapes.total_bounds[[0, 2]]) > 180:
        return shapes
    if np.ptp(shapes.get_coordinates().x % 360) > 180:
        return shapes
    return shapes.transform(lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]]))


def stretch(shapes: GeoSeries) -> float:
    """The height on the page of a unit of y, relative to a unit of x."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    return float(1 / np.cos(np.radians(shapes.total_bounds[[1, 3]].mean())))


def aspect(frame: pd.DataFrame) -> float:
    """The height of the zones' map over its width."""
    west, south, east, north = shapes_of(frame).total_bounds
    return stretch(frame.geometry) * (north - south) / (east - west) if east > west else 1.0


def _path(polygons: Array) -> Path:
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(polygons)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.diff(ring, prepend=-1) != 0
    codes = np.where(starts, Path.MOVETO, np.where(np.roll(starts, -1), Path.CLOSEPOLY, Path.LINETO))
    return Path(points, codes)


def draw(ax: Axes, shapes: GeoSeries, classes: Array, colours: list[ColorType], hatched: int | None = None) -> None:
    """Fill each zone with its class's colour. Shapes other than polygons become dots."""
    geometry = np.asarray(shapes.array)
    present = ~(shapely.is_missing(geometry) | shapely.is_empty(geometry))
    polygons, outlined = are_polygons(geometry), len(geometry) <= _OUTLINES_UP_TO
    for index, colour in enumerate(colours):
        members = present & (classes == index)
        if (members & polygons).any():
            hatch = "////" if index == hatched else None
            edge = "#707070" if outlined or hatch else colour
            layer = PathCollection([_path(geometry[members & polygons])], facecolors=[colour], edgecolors=[edge])
            layer.set(linewidth=0.25 if outlined else 0.1, hatch=hatch, rasterized=not outlined)
            ax.add_collection(layer, autolim=False)
        if (members & ~polygons).any():
            x, y = shapely.get_coordinates(shapely.centroid(geometry[members & ~polygons])).T
            size = float(np.clip(12_000 / len(geometry), 0.4, 36))
            marker = "X" if index == hatched else "o"
            ax.scatter(x, y, size, color=colour, marker=marker, edgecolors="#505050", linewidths=0.3 if outlined else 0)
    ax.update_datalim(shapes.total_bounds.reshape(2, 2))
    ax.margins(0.02 if polygons.any() else 0.05)
    ax.autoscale_view()
    ax.set_aspect(stretch(shapes))
    ax.set_axis_off()
