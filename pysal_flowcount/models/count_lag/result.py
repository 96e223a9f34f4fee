"""A fitted count model on zones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._progress import progress_bar
from ...algebra import Array
from ...algebra.columns import ZoneColumns
from ...algebra.interpolation import Interpolated
from ...algebra.zone_lag import ZoneLag
from ...algebra.zone_spillover import rho_range, zone_spillover
from ...errors import check_choice, some
from ...inference import residuals
from ...inference.edges import require_feasible
from ...inference.intervals import Intervals, impact_table, wants_draws, warn_of_shared_variables
from ...inference.likelihood import Likelihood, column_prints, keyed_prints, response_print
from ...inference.zone_result import ZoneResult, effect_index, shared_breaks, three_effects
from ...inputs.frames import numbers, per_zone
from ...inputs.zone_design import ZoneDesign, changed_zones
from .estimation import CountOptions, expectation, log_exposure

_DRAWS_UP_TO_LINKS = 10_000


class CountLagResult(ZoneResult):
    """The result of `count_lag`."""

    _dropped: pd.Index
    _design: ZoneDesign
    _lag: ZoneLag
    _options: CountOptions
    _response: Array
    _mean: Array
    _offset: Array | float
    _exposure: str | None

    @property
    def rho(self) -> float:
        """The spatial parameter."""
        return float(self._estimates.values[-1])

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        return self._response, self._mean

    def _expect(self, x: Array, params: Array, offset: Array | float) -> Array:
        return expectation(ZoneColumns(x), self._lag, params, offset, self._options.method == "additive")

    def predict(self, new: pd.DataFrame | None = None) -> pd.Series:
        """The expected counts, with spillovers.

        Parameters
        ----------
        new : DataFrame, optional
            The same zones, in any order, with changed regressors, or a changed exposure if that is a column.

        Returns
        -------
        Series
        """
        require_feasible(self._lag.margin(self._estimates.values[-1:]))
        x, offset = self._design.x, self._offset
        if new is not None:
            frame = changed_zones(new, self._frame.index, self._dropped)
            x = self._design.rebuilt(frame)
            if self._exposure is not None:
                values = numbers(per_zone(self._exposure, frame, "exposure"), "The exposure")
                offset = log_exposure(values, lambda mask: f"zones {some(frame.index[mask])}")
        return self._series(self._expect(x, self._estimates.values, offset), "prediction")

    def _unit_effects(self, spillover: Interpolated, draws: Array, scale: str) -> Iterator[Array]:
        """For each draw, every zone's three effects of a term whose coefficient is one."""
        x, additive = self._design.x, self._options.method == "additive"
        weights, exact = spillover.at(draws[:, -1])
        if scale == "count" and not additive:
            spread = Interpolated(lambda rho: self._lag.multiplier(np.array([rho])).solve(x), *rho_range(self._lag.w))
            columns = spread.at(draws[:, -1])[1]
        for params, mix in zip(draws, weights, strict=True):
            direct, total = np.tensordot(mix, exact[:, :, 0], 1)
            if additive:
                mean = self._expect(x, params, self._offset)
                direct, total = direct * np.exp(self._offset + x @ params[:-1]) / mean, np.ones_like(mean)
            elif scale == "count":
                mean = np.exp(self._offset + mix @ (columns @ params[:-1]))
            yield three_effects(direct, total) * (mean[:, None] if scale == "count" else 1.0)

    def impacts(
        self,
        *,
        scale: Literal["count", "elasticity"] = "count",
        draws: int = 1000,
        seed: int | None = None,
        by_zone: bool = False,
        intervals: Intervals = "auto",
        progress: bool = True,
    ) -> pd.DataFrame:
        """How a zone's expected count responds to a term there (direct) and everywhere else (indirect).

        Parameters
        ----------
        scale : {"count", "elasticity"}
            Derivatives of the mean, or of its logarithm. The latter are elasticities for logged terms.
        draws : int
            How many parameter vectors to draw for the intervals.
        seed : int, optional
        by_zone : bool
            Give each zone's effects, without intervals, in columns (term, effect).
        intervals : {"auto", "draws", "delta"}
            "auto" turns to the delta method for large models. The table's `attrs` says which was used.
        progress : bool
            Show a bar on long work.

        Returns
        -------
        DataFrame
            Rows (term, effect), averaged over zones.
        """
        check_choice("scale", scale, ("count", "elasticity"))
        params, slopes, w = self._estimates.values, self._design.slopes, self._lag.w
        count = wants_draws(intervals, draws, w.sparse.nnz <= _DRAWS_UP_TO_LINKS)
        require_feasible(self._lag.margin(params[-1:]))
        warn_of_shared_variables(self._design.formula.term_variables | {"the exposure": [self._exposure or ""]})
        index, (low, high) = effect_index([self._design.names[j] for j in slopes]), rho_range(w)

        def averages(batch: Array) -> Array:
            units = np.array([unit.mean(axis=0) for unit in self._unit_effects(spillover, batch, scale)])
            return (batch[:, slopes, None] * units[:, None]).reshape(len(batch), -1)

        with progress_bar("Impacts", progress):
            spillover = zone_spillover(w)
            if by_zone:
                unit = next(self._unit_effects(spillover, params[None], scale))
                return pd.DataFrame(np.kron(params[slopes], unit), self._frame.index.copy(), index)
            return impact_table(
                averages,
                params,
                self._cov,
                index,
                lambda b: (low < b[:, -1]) & (b[:, -1] < high),
                count,
                seed,
            )

    def _pearson(self) -> Array:
        return residuals.pearson(self._response, self._mean, self.alpha)

    def diagnostics(self) -> pd.DataFrame:
        """Moran's I of the Pearson residuals, their dispersion, and a test of overdispersion.

        Returns
        -------
        DataFrame
            One row per test.
        """
        spread = residuals.dispersion(self._response, self._mean, self.alpha, self.k)
        return residuals.diagnostics_table({"moran": residuals.moran(self._pearson(), self._lag.w.sparse), **spread})

    def to_frame(self) -> pd.DataFrame:
        """The fitted zones with `fitted`, `residual`, `fitted_rate` (per unit of exposure) and `pearson`."""
        return super().to_frame().assign(fitted_rate=self._mean / np.exp(self._offset), pearson=self._pearson())

    def _maps(self) -> dict[str, Any]:
        observed, fitted = (values / np.exp(self._offset) for values in (self._response, self._mean))
        unit, bins = "rate" if np.ndim(self._offset) else "count", shared_breaks(observed, fitted)
        return {
            f"Observed {unit}": {"values": observed, "bins": bins},
            f"Fitted {unit}": {"values": fitted, "bins": bins},
            "Pearson residual": {"values": self._pearson(), "diverging": True},
        }

    def _scatter(self) -> dict[str, Any]:
        return super()._scatter() | {"counts": True}

    def _likelihood(self) -> Likelihood:
        y, columns, options = self._response, ZoneColumns(self._design.x), self._options
        return Likelihood(
            label=options.family + ("" if options.method == "ml" else f" {options.method}"),
            kind="two-step" if options.method == "two-step" else "count",
            response=response_print(y),
            logll=self.logll,
            estimated=self._estimates.estimated,
            terms=column_prints(columns, y),
            lags=column_prints(columns.like([self._lag.apply(0, np.nan_to_num(y))]), y),
            negbin=options.family == "negbin",
            offset=column_prints(columns.like([np.asarray(self._offset)] if np.ndim(self._offset) else []), y),
            testable=options.method == "ml",
            keyed=keyed_prints(columns, y, self._frame.index),
        )
