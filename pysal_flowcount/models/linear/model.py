"""A linear model before it is fitted, all checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...algebra import Array
from ...algebra.weight_matrix import WeightMatrix
from ...inputs.zone_design import FittedZones, ZoneDesign


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`lagged` holds the positions of the terms whose lags are regressors too."""

    kind: str
    zones: FittedZones
    y: Array
    design: ZoneDesign
    w: WeightMatrix
    lagged: list[int]

    @property
    def has_lag(self) -> bool:
        return self.kind in ("lag", "durbin")

    def with_lags(self, x: Array) -> Array:
        return np.hstack([x, self.w.sparse @ x[:, self.lagged]])
