"""Half-arrows that keep their width in points at any zoom."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PolyCollection
from matplotlib.transforms import IdentityTransform

from ..algebra import Array

# In points: from the line between the two zones, and short of each zone's centre.
_ASIDE, _SHORT = 0.3, 1.5


class HalfArrows(PolyCollection):
    """Each lies to the right of its line, so a flow and its reverse sit side by side. `ends` is (flows, 2, 2)."""

    def __init__(self, ends: Array, widths: Array, colours: Any) -> None:
        super().__init__(
            [], facecolors=colours, edgecolors="white", linewidths=np.minimum(0.12 * widths, 0.5), zorder=3
        )
        self.ends, self.widths = ends, widths
        self.set_transform(IdentityTransform())
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        assert isinstance(self.axes, Axes)
        point = float(np.asarray(renderer.points_to_pixels(1.0)))
        start, end = (self.axes.transData.transform(self.ends[:, at]) @ [1, 1j] for at in (0, 1))
        length, width = np.abs(end - start), point * self.widths
        gap = np.minimum(_SHORT * point, 0.1 * length)
        tip, barb = length - gap, 1.5 * width + 1.6 * point
        neck = tip - np.minimum(2 * barb, 0.5 * length)
        along = np.column_stack([gap, tip, neck, neck, gap])
        aside = np.column_stack([0 * width, 0 * width, barb, width, width]) + _ASIDE * point
        corners = start[:, None] + np.exp(1j * np.angle(end - start))[:, None] * (along - 1j * aside)
        self.set_verts(list(np.stack([corners.real, corners.imag], axis=2)))
        super().draw(renderer)
