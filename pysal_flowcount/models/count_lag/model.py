"""A count model on zones before it is fitted, all checked."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...algebra import Array, Sparse
from ...algebra.design.columns import ZoneColumns
from ...algebra.design.fixed_effects import FixedEffects
from ...algebra.process import Process
from ...algebra.zones.lag import ZoneLag
from ...estimators.counts.estimation import CountOptions
from ...inputs.formulas.identification import centred_beside, identified
from ...inputs.formulas.zone_design import FittedZones, ZoneDesign


@dataclass(frozen=True, eq=False)
class CountLagModel:
    """`exposure_column` is None unless the exposure is a column, which predictions then follow.

    `omitted` are the places of the terms whose lags are left out, and only tested.
    """

    zones: FittedZones
    y: Array
    design: ZoneDesign
    lag: ZoneLag
    offset: Array | float
    exposure_name: str | None
    exposure_column: str | None
    options: CountOptions
    process: Process
    omitted: list[int]

    @property
    def term_lag(self) -> ZoneLag | None:
        """The lag through whose multiplier the terms reach the mean. Without one, rho is zero and is no parameter."""
        return self.process.of_terms(self.lag) if self.design.slopes else None

    def rho(self, params: Array) -> Array:
        """That of one vector of parameters, or of several in rows."""
        return params[..., -1] * (self.term_lag is not None)

    def omitted_columns(self) -> ZoneColumns:
        return centred_beside(ZoneColumns(self.lag.w.sparse @ self.design.x[:, self.omitted]), self.design.names)

    def untested(self) -> CountLagModel:
        """The model for a refit, which needs no checks."""
        return replace(self, omitted=[])


def omitted_lags(design: ZoneDesign, links: Sparse, y: Array) -> list[int]:
    """The places of the terms whose lags are not among the regressors, and would add something to them."""
    candidates, size = [own for own, *lag in design.places.values() if not lag], len(design.names)
    columns = ZoneColumns(np.hstack([design.x, links @ design.x[:, candidates]]))
    kept = identified(columns, design.names, ~np.isnan(y), FixedEffects())
    return [j for at, j in enumerate(candidates) if size + at in kept]
