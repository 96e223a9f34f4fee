"""A fitted count model on zones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd

from ..._progress import progress_bar
from ...algebra import Array, statistics
from ...algebra.columns import ZoneColumns
from ...algebra.interpolation import Interpolated
from ...algebra.zone_spillover import rho_range, zone_spillover
from ...errors import check_choice
from ...estimators.counts.estimation import expectation
from ...inference.counts import log_exposure
from ...inference.diagnostics import diagnostics_table
from ...inference.edges import require_feasible
from ...inference.figures import Map, Scatter, shared_breaks
from ...inference.intervals import Intervals, impact_table, wants_draws, warn_of_shared_variables
from ...inference.likelihood import Likelihood, column_prints, keyed_prints, response_print
from ...inference.result import Estimates
from ...inference.zone_result import ZoneResult, effect_index, three_effects
from ...inputs.frames import numbers, per_zone
from .model import CountLagModel

_DRAWS_UP_TO_LINKS = 10_000


class CountLagResult(ZoneResult):
    """The result of `count_lag`."""

    def __init__(self, estimates: Estimates, model: CountLagModel, mean: Array) -> None:
        super().__init__(estimates, model.zones)
        self._model, self._mean = model, mean

    @property
    def rho(self) -> float:
        """The spatial parameter."""
        return float(self._estimates.values[-1])

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        return self._model.y, self._mean

    def _expect(self, x: Array, params: Array, offset: Array | float) -> Array:
        return expectation(ZoneColumns(x), self._model.lag, params, offset, self._model.options.additive)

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
        require_feasible(self._model.lag.margin(self._estimates.values[-1:]))
        x, offset, column = (
            self._zones.regressors(self._model.design, new),
            self._model.offset,
            self._model.exposure_column,
        )
        if new is not None and column is not None:
            values = numbers(per_zone(column, self._zones.changed(new), "exposure"), "The exposure")
            offset = log_exposure(values, self._zones.named)
        return self._series(self._expect(x, self._estimates.values, offset), "prediction")

    def _unit_effects(self, spillover: Interpolated, draws: Array, scale: str) -> Iterator[Array]:
        """For each draw, every zone's three effects of a term whose coefficient is one."""
        x, additive = self._model.design.x, self._model.options.additive
        weights, exact = spillover.at(draws[:, -1])
        if scale == "count" and not additive:
            spread = Interpolated(
                lambda rho: self._model.lag.multiplier(np.array([rho])).solve(x), *rho_range(self._model.lag.w)
            )
            columns = spread.at(draws[:, -1])[1]
        for params, mix in zip(draws, weights, strict=True):
            direct, total = np.tensordot(mix, exact[:, :, 0], 1)
            if additive:
                mean = self._expect(x, params, self._model.offset)
                direct, total = direct * np.exp(self._model.offset + x @ params[:-1]) / mean, np.ones_like(mean)
            elif scale == "count":
                mean = np.exp(self._model.offset + mix @ (columns @ params[:-1]))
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
        params, slopes, w = self._estimates.values, self._model.design.slopes, self._model.lag.w
        count = wants_draws(intervals, draws, w.sparse.nnz <= _DRAWS_UP_TO_LINKS)
        require_feasible(self._model.lag.margin(params[-1:]))
        warn_of_shared_variables(
            self._model.design.formula.term_variables | {"the exposure": [self._model.exposure_column or ""]}
        )
        index, (low, high) = effect_index([self._model.design.names[j] for j in slopes]), rho_range(w)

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
        return statistics.pearson(self._model.y, self._mean, self.alpha)

    def diagnostics(self) -> pd.DataFrame:
        """Moran's I of the Pearson residuals, their dispersion, and a test of overdispersion.

        Returns
        -------
        DataFrame
            One row per test.
        """
        spread = statistics.dispersion(self._model.y, self._mean, self.alpha, self.k)
        return diagnostics_table({"moran": statistics.moran(self._pearson(), self._model.lag.w.sparse), **spread})

    def to_frame(self) -> pd.DataFrame:
        """The fitted zones with `fitted`, `residual`, `fitted_rate` (per unit of exposure) and `pearson`."""
        return super().to_frame().assign(fitted_rate=self._mean / np.exp(self._model.offset), pearson=self._pearson())

    def _maps(self) -> dict[str, Map]:
        observed, fitted = (values / np.exp(self._model.offset) for values in (self._model.y, self._mean))
        unit, bins = "rate" if np.ndim(self._model.offset) else "count", shared_breaks(observed, fitted)
        return {
            f"Observed {unit}": {"values": observed, "bins": bins},
            f"Fitted {unit}": {"values": fitted, "bins": bins},
            "Pearson residual": {"values": self._pearson(), "diverging": True},
        }

    def _scatter(self) -> Scatter:
        return super()._scatter()._replace(counts=True)

    def _likelihood(self) -> Likelihood:
        y, columns, options = self._model.y, ZoneColumns(self._model.design.x), self._model.options
        return Likelihood(
            label=options.family + ("" if options.method == "ml" else f" {options.method}"),
            kind="two-step" if options.method == "two-step" else "count",
            response=response_print(y),
            logll=self.logll,
            estimated=self._estimates.estimated,
            terms=column_prints(columns, y),
            lags=column_prints(columns.like([self._model.lag.apply(0, np.nan_to_num(y))]), y),
            negbin=options.negbin,
            offset=column_prints(
                columns.like([np.asarray(self._model.offset)] if np.ndim(self._model.offset) else []), y
            ),
            testable=options.method == "ml",
            keyed=keyed_prints(columns, y, self._frame.index),
        )
