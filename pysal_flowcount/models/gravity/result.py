"""A fitted gravity model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._progress import progress_bar
from ...algebra import Array
from ...algebra.fixed_effects import Projection
from ...algebra.pair_columns import Outer, PairColumns
from ...algebra.restrictions import FLOW_LAGS
from ...errors import InputError, check_choice
from ...inference import residuals
from ...inference.edges import require_feasible
from ...inference.intervals import Intervals, impact_table, wants_draws
from ...inference.likelihood import Likelihood, column_prints, response_print
from ...inference.result import Result
from ...inference.zone_result import impact_figure
from ...inputs.flows import join_layers, with_totals
from ..count_lag.estimation import CountOptions, expectation
from . import figures
from .diagnostics import flow_diagnostics
from .impacts import FlowImpacts
from .model import GravityModel
from .scenarios import balanced, changed_inputs
from .unobserved import UnobservedBlock

# Intervals come from draws up to this many pairs, if the impacts are linear in beta and if they are not.
_DRAWS_UP_TO = {True: 100_000, False: 12_000}


class GravityResult(Result):
    """The result of `gravity`. Series are indexed by (origin, destination)."""

    _model: GravityModel
    _options: CountOptions
    _lags: str
    _debias: bool
    _filled: Array  # Gaussian: the imputed flows
    _mean: Array  # counts: the fitted means
    _levels: Array  # counts: the fixed effects

    @property
    def _gaussian(self) -> bool:
        return self._options.family == "gaussian"

    @property
    def _theta(self) -> Array:
        return self._estimates.values[len(self._model.design.columns) :]

    @property
    def rho(self) -> pd.Series:
        """`rho_o`, `rho_d` and `rho_w`, with the restriction applied."""
        return pd.Series(FLOW_LAGS[self._lags].rho(self._theta) + 0.0, ["rho_o", "rho_d", "rho_w"], name="rho")

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(np.array(values).ravel(), self._model.pairs.index(), name=name)

    @cached_property
    def _structural(self) -> tuple[Array, Array]:
        """A Gaussian model's fitted values, given the neighbouring flows, and its fixed effects."""
        model, columns = self._model, self._model.columns()
        y = model.y.copy()
        y[np.isnan(y)] = self._filled
        fitted = columns.dot(self._estimates.values[: columns.size])
        if model.lag is not None:
            fitted += model.lag.combine(self.rho.to_numpy(), y)
        if not model.effects:
            return fitted, np.zeros(0)
        levels = Projection(columns.take([]), np.ones_like(y), model.effects).regress(y - fitted)[1]
        return fitted + model.effects.field(levels, y.shape), levels

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        return self._model.y, self._structural[0] if self._gaussian else self._mean

    @property
    def fitted(self) -> pd.Series:
        """Gaussian: X beta plus the lags of the actual flows. Counts: the fitted means."""
        return self._series(self._observed_and_fitted()[1], "fitted")

    @property
    def residuals(self) -> pd.Series:
        """Observed minus fitted values; NaN where the flow is unobserved."""
        return self._series(np.subtract(*self._observed_and_fitted()), "residual")

    @cached_property
    def _imputed(self) -> tuple[Array, Array]:
        model = self._model
        rows, columns = np.nonzero(np.isnan(model.y))
        if not self._gaussian:
            mean = self._mean[rows, columns]
            return mean, mean * (1 + (self.alpha or 0.0) * mean)
        shares = np.ones(len(rows))
        if model.lag is not None and len(rows):
            shares = UnobservedBlock(model.lag, (rows, columns)).inverse_diagonal(np.r_[1.0, -self.rho])
        return self._filled, self.sig2 * shares

    @property
    def imputed(self) -> pd.DataFrame:
        """Each unobserved flow's `estimate` and `std_error`, on the response's scale.

        They are its mean and spread given the observed flows, taking the parameters as known.
        """
        estimate, variance = self._imputed
        index = self._model.pairs.index(np.flatnonzero(np.isnan(self._model.y)))
        return pd.DataFrame({"estimate": estimate.copy(), "std_error": np.sqrt(variance)}, index)

    def _require_feasible(self) -> None:
        if self._model.lag is not None:
            require_feasible(self._model.lag.margin(self._theta))

    @cached_property
    def _held_effects(self) -> Array | float:
        """A count model's fixed effects, outside the multiplier."""
        model = self._model
        if not (model.effects and self._options.method == "two-step"):
            return model.effects.field(self._levels, model.y.shape)
        # The second step's own effects lie inside it.
        bare = expectation(model.columns(), model.lag, self._estimates.values, model.offset, False)
        with np.errstate(divide="ignore"):
            return np.log(balanced(bare, self._mean, model.effects) / bare)

    def _expect(self, columns: PairColumns, params: Array, offset: Array | float, keep_margins: bool) -> Array:
        model, shape = self._model, self._model.y.shape
        if self._gaussian:
            pushed = columns.dot(params[: columns.size])
            if model.effects:
                pushed += model.effects.field(self._structural[1], shape)
            return pushed if model.lag is None else model.lag.multiplier(params[columns.size :]).solve(pushed)
        offset = offset + self._held_effects
        mean = expectation(columns, model.lag, params, offset, self._options.method == "additive")
        return balanced(mean, self._mean, model.effects) if keep_margins and model.effects else mean

    def predict(self, new: Any = None, *, keep_margins: bool = True) -> pd.Series:
        """The model's expectation of the response for every pair, with spillovers.

        Parameters
        ----------
        new : Flows or DataFrame, optional
            Changed data for the same zones: the frame of zones, a table of some or all pairs with
            changed costs, or new `Flows`.
        keep_margins : bool
            In a constrained count model, rebalance so that the constrained totals stay as fitted.
            False holds the fixed effects instead, as a Gaussian model always does.

        Returns
        -------
        Series
            On the response's scale: the expected log flow if the response is a log.
        """
        self._require_feasible()
        model = self._model
        columns, offset = (model.columns(), model.offset) if new is None else changed_inputs(new, model)
        mean = self._expect(columns, self._estimates.values, offset, keep_margins)
        return self._series(mean, "prediction")

    def impacts(
        self,
        *,
        scale: Literal["count", "elasticity"] = "count",
        draws: int = 1000,
        seed: int | None = None,
        by_zone: bool = False,
        intervals: Intervals = "auto",
        keep_margins: bool = True,
        progress: bool = True,
    ) -> pd.DataFrame:
        """How the flows respond when a zone variable rises in one zone.

        The change is summed over the flows out of that zone (`origin`), into it (`destination`),
        within it (`intra`), between other zones (`network`) and all of them (`total`), then divided
        by the number of zones. Terms such as `log(o_x)` and `log(d_x)` move together, as `log(x)`.

        Parameters
        ----------
        scale : {"count", "elasticity"}
            For counts: derivatives of the mean, or of its logarithm. A Gaussian model's impacts are
            always on its response's scale.
        draws : int
            How many parameter vectors to draw for the intervals.
        seed : int, optional
        by_zone : bool
            Give the effects of a rise in each zone, without intervals, in columns (term, effect).
        intervals : {"auto", "draws", "delta"}
            "auto" turns to the delta method for large models. The table's `attrs` says which was used.
        keep_margins : bool
            As in `predict`.
        progress : bool
            Show a bar on long work.

        Returns
        -------
        DataFrame
            Rows (term, effect), averaged over zones.
        """
        check_choice("scale", scale, ("count", "elasticity"))
        self._require_feasible()
        model, params, columns = self._model, self._estimates.values, self._model.columns()
        # The fixed effects move with beta from draw to draw, so that the totals stay put.
        mean = None if self._gaussian else lambda draw: self._expect(columns, draw, model.offset, True)
        balancing = keep_margins and bool(model.effects) and not self._gaussian
        impacts = FlowImpacts(model, mean, scale, self._options.method == "additive", balancing)
        count = wants_draws(intervals, draws, model.y.size <= _DRAWS_UP_TO[impacts.linear])
        limits = np.zeros((0, 0)) if model.lag is None else model.lag.limits

        def feasible(batch: Array) -> Array:
            return (batch[:, columns.size :] @ limits.T).max(axis=1, initial=0) < 1

        with progress_bar("Impacts", progress):
            if by_zone:
                return impacts.by_zone(params)
            return impact_table(impacts.averages, params, self._cov, impacts.index, feasible, count, seed)

    def _scaled_residuals(self) -> Array:
        observed, fitted = self._observed_and_fitted()
        return observed - fitted if self._gaussian else residuals.pearson(observed, fitted, self.alpha)

    def diagnostics(self) -> pd.DataFrame:
        """Moran's I of the residuals under each lag; for counts also dispersion, SRMSE and CPC.

        Returns
        -------
        DataFrame
            One row per test. Count models use Pearson residuals.
        """
        mean = None if self._gaussian else self._mean
        return flow_diagnostics(self._model, self._scaled_residuals(), mean, self.alpha, self.k)

    def to_frame(self) -> pd.DataFrame:
        """The zones with their `outflow`, `inflow`, `net` inflow and mean residuals, ready to map.

        `residual_out` and `residual_in` average the residuals (Pearson's, for counts) of a zone's
        flows. Count models add `fitted_outflow` and `fitted_inflow`. Totals leave out flows within zones.
        """
        pairs = self._model.pairs
        frame = with_totals(pairs, pairs.as_flows(self._model.flow_column).reshape(pairs.shape))
        errors = pd.DataFrame(self._scaled_residuals())
        means = join_layers(pairs, {"residual_out": errors.mean(axis=1).array}, {"residual_in": errors.mean().array})
        frame = frame.assign(residual_out=means["residual_out"], residual_in=means["residual_in"])
        if self._gaussian:
            return frame
        fitted = with_totals(pairs, self._mean)
        return frame.assign(fitted_outflow=fitted["outflow"], fitted_inflow=fitted["inflow"])

    def plot(self, kind: str | None = None, *, ax: Any = None) -> Any:
        """Maps of the flows, their totals and the residuals, and observed against fitted.

        Parameters
        ----------
        kind : {"flows", "outflow", "inflow", "net", "residual_out", "residual_in", "fit"}, optional
            Draw just this panel.
        ax : matplotlib Axes, optional
            Where to draw a single panel.

        Returns
        -------
        matplotlib Figure, or Axes for a single panel
        """
        if kind is None and ax is not None:
            raise InputError('ax= holds one panel. Name it too, as in plot("flows", ax=ax).')
        title = f"{self._estimates.title}: {self.name_y}"
        return figures.draw(
            self._model, self.to_frame(), self._observed_and_fitted()[1], not self._gaussian, title, kind, ax
        )

    def plot_impacts(self, term: str, **options: Any) -> Any:
        """Maps of the five impacts of a rise in one term, by the zone where it rises.

        Parameters
        ----------
        term : str
            A term of `impacts()`.
        **options
            Passed to `impacts`.

        Returns
        -------
        matplotlib Figure
        """
        return impact_figure(join_layers(self._model.pairs, {}, {}), self.impacts(by_zone=True, **options), term)

    def _likelihood(self) -> Likelihood:
        model, options, columns = self._model, self._options, self._model.columns()
        used = (
            []
            if model.lag is None
            else [model.lag.apply(a, np.nan_to_num(model.y)) for a in model.lag.restriction.used]
        )
        sides = [
            [isinstance(part, Outer) and np.ptp(getattr(part, other)) == 0 for other in ("right", "left")]
            for part in columns.parts
        ]
        # A count model's effects lie outside the multiplier, which may spread a term beyond their reach.
        absorbing = [True] * 2
        if model.lag is not None and not self._gaussian:
            absorbing = [model.lag.destination.keeps_constants, model.lag.origin.keeps_constants]
        kind = "two-step" if options.method == "two-step" else "density" if self._gaussian else "count"
        details = [options.family] * (not self._gaussian) + [options.method] * (options.method != "ml")
        return Likelihood(
            label=" ".join([self._lags, *details]),
            kind=f"debiased {self._estimates.facts['Constraint']}" if self._debias else kind,
            response=response_print(model.y),
            logll=self.logll,
            estimated=self._estimates.estimated,
            terms=column_prints(columns, model.y),
            lags=column_prints(columns.like(used), model.y),
            restriction=FLOW_LAGS[self._lags],
            negbin=options.family == "negbin",
            offset=column_prints(columns.like([np.asarray(model.offset)] if model.exposure else []), model.y),
            effects=model.effects,
            term_sides=np.array(sides) & absorbing,
            testable=options.method != "two-step",
        )
