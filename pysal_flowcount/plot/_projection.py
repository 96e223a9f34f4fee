"""Drawing longitude and latitude in an equal-area projection, on axes whose coordinates stay in degrees.

So a user's own layers, limits and annotations need no reprojection.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D, Affine2DBase, Transform
from pyproj import Proj

from ..algebra import Array

# A map that spans more longitude than this is of the world, unless it lies wholly beyond the polar latitude.
_HEMISPHERE, _POLAR = 130, 45


class Projection(Transform):
    """Lambert's azimuthal projection about the middle of some bounds, or Equal Earth for the world."""

    input_dims = output_dims = 2
    has_inverse = True

    def __init__(self, bounds: Array, inverse: bool = False) -> None:
        super().__init__()
        self._bounds, self._inverse = bounds, inverse
        longitude, latitude = (bounds[:2] + bounds[2:]) / 2
        is_wide = bounds[2] - bounds[0] > _HEMISPHERE
        if is_wide and bounds[1] < _POLAR and bounds[3] > -_POLAR:
            self._proj = Proj(proj="eqearth", lon_0=longitude, R=1)
        else:
            self._proj = Proj(proj="laea", lon_0=longitude, lat_0=90 * np.sign(latitude) if is_wide else latitude, R=1)

    def transform_non_affine(self, values: Any) -> Array:
        points: Array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        x, y = points[..., 0], points[..., 1]
        found = self._proj(x, y, inverse=True) if self._inverse else self._proj(x, np.clip(y, -90, 90))
        return np.stack(found, axis=-1)

    def inverted(self) -> Projection:
        return Projection(self._bounds, not self._inverse)

    def box(self, points: Array) -> Array:
        """The bounds of some points, once projected."""
        placed = self.transform(points)
        placed = placed[np.isfinite(placed).all(axis=1)]
        return np.r_[placed.min(axis=0), placed.max(axis=0)] if len(placed) else np.array([-1.0, -1, 1, 1])


def outline(bounds: Array) -> Array:
    """Points that cover a rectangle, whose edges a projection bends."""
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 15), np.linspace(bounds[1], bounds[3], 15))
    return np.column_stack([x.ravel(), y.ravel()])


class _OntoAxes(Affine2DBase):
    """Centres the projected view in the axes, at one scale. `box` serves for as long as the limits are `limits`."""

    pass_through = True

    def __init__(self, ax: Axes, projection: Projection) -> None:
        super().__init__()
        self._view, self._frame, self.projection = ax.viewLim, ax.bbox, projection
        self.limits, self.box = np.zeros(4), np.zeros(4)
        self.set_children(self._view, self._frame)

    def get_matrix(self) -> Array:
        if not np.array_equal(limits := np.array(self._view.extents), self.limits):
            self.limits, self.box = limits, self.projection.box(outline(limits))
        low, high, frame = self.box[:2], self.box[2:], self._frame.get_points()
        scale = (self._frame.size / np.maximum(high - low, 1e-12)).min()
        return Affine2D().translate(*-(low + high) / 2).scale(scale).translate(*frame.mean(axis=0)).get_matrix()


def _clear(ax: Axes, plain: Transform) -> None:
    """Stands in for the axes' own `clear`, which would keep the projection."""
    del vars(ax)["clear"], vars(ax)["_onto"]
    ax.transData = plain
    ax.clear()


def project(ax: Axes, bounds: Array | None, points: Array) -> float | None:
    """Frame some points in the projection for these bounds, and give their height over their width.

    Gives None, and leaves the axes plain, without bounds or if they already hold something that is not projected.
    """
    if bounds is not None and not ax.has_data() and ax.name == "rectilinear" and "clear" not in vars(ax):
        placed = _OntoAxes(ax, Projection(bounds))
        vars(ax).update(clear=partial(_clear, ax, ax.transData), transData=placed.projection + placed, _onto=placed)
    onto = vars(ax).get("_onto")
    if onto is None:
        return None
    box = onto.projection.box(points)
    margin = 0.02 * (box[2:] - box[:2]).max()
    onto.limits, onto.box = ax.viewLim.extents, box + margin * np.array([-1, -1, 1, 1])
    return float((onto.box[3] - onto.box[1]) / (onto.box[2] - onto.box[0]))
