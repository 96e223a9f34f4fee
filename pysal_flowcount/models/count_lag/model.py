"""A count model on zones before it is fitted, all checked."""

from __future__ import annotations

from dataclasses import dataclass

from ...algebra import Array
from ...algebra.zone_lag import ZoneLag
from ...estimators.counts.estimation import CountOptions
from ...inputs.zone_design import FittedZones, ZoneDesign


@dataclass(frozen=True, eq=False)
class CountLagModel:
    """`exposure_column` is None unless the exposure is a column, which predictions then follow."""

    zones: FittedZones
    y: Array
    design: ZoneDesign
    lag: ZoneLag
    offset: Array | float
    exposure_name: str | None
    exposure_column: str | None
    options: CountOptions
