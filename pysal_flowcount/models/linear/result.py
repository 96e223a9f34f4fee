"""A fitted linear model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._progress import progress_bar
from ...algebra import Array, statistics
from ...algebra.zone_lag import ZoneLag
from ...estimators.linear import LinearFit
from ...inference.diagnostics import diagnostics_table
from ...inference.edges import require_feasible
from ...inference.figures import Map, linear_maps
from ...inference.intervals import Intervals, wants_draws, warn_of_shared_variables
from ...inference.likelihood import Likelihood
from ...inference.linear_impacts import linear_impacts
from ...inference.native import linear_likelihood
from ...inference.result import Estimates
from ...inference.zone_result import ZoneResult
from .model import LinearModel

_LM_TESTS = {
    "lm_error": "lme",
    "lm_lag": "lml",
    "robust_lm_error": "rlme",
    "robust_lm_lag": "rlml",
    "lm_sarma": "sarma",
}


class LinearResult(ZoneResult):
    """The result of `linear`."""

    def __init__(self, estimates: Estimates, model: LinearModel, fit: LinearFit) -> None:
        super().__init__(estimates, model.zones)
        self._model, self._fit = model, fit

    @property
    def spreg(self) -> Any:
        """spreg's own result. Its weights are ours divided by their spectral radius, which is usually 1."""
        return self._fit.native

    @property
    def rho(self) -> float:
        """The spatial parameter: lambda for the error model, and 0 for OLS."""
        return 0.0 if self._model.kind == "ols" else float(self._estimates.values[-1])

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        return self._model.y, self._fit.fitted

    def predict(self, new: pd.DataFrame | None = None) -> pd.Series:
        """The expected response from the regressors alone, with spillovers.

        Parameters
        ----------
        new : DataFrame, optional
            The same zones, in any order, with changed regressors.

        Returns
        -------
        Series
        """
        x = self._model.with_lags(self._zones.regressors(self._model.design, new))
        mean, theta = x @ self._estimates.values[: x.shape[1]], self._estimates.values[-1:]
        if self._model.has_lag:
            require_feasible(ZoneLag(self._model.w).margin(theta))
            mean = ZoneLag(self._model.w).multiplier(theta).solve(mean)
        return self._series(mean, "prediction")

    def impacts(
        self,
        *,
        draws: int = 1000,
        seed: int | None = None,
        by_zone: bool = False,
        intervals: Intervals = "auto",
        progress: bool = True,
    ) -> pd.DataFrame:
        """How a zone's response changes with a term there (direct) and everywhere else (indirect).

        Parameters
        ----------
        draws : int
            How many parameter vectors to draw for the intervals.
        seed : int, optional
        by_zone : bool
            Give each zone's effects, without intervals, in columns (term, effect).
        intervals : {"auto", "draws", "delta"}
            "auto" means draws here.
        progress : bool
            Show a bar on long work.

        Returns
        -------
        DataFrame
            Rows (term, effect), averaged over zones.
        """
        design, count = self._model.design, wants_draws(intervals, draws, True)
        warn_of_shared_variables(design.formula.term_variables)
        terms = {design.names[j]: [j] for j in design.slopes}
        for at, j in enumerate(self._model.lagged):
            terms[design.names[j]].append(len(design.names) + at)
        rho_at = self.k - 1 if self._model.has_lag else None
        with progress_bar("Impacts", progress):
            return linear_impacts(
                self._estimates.values,
                self._cov,
                terms,
                rho_at,
                self._model.w,
                self._frame.index,
                count,
                seed,
                by_zone,
            )

    def diagnostics(self) -> pd.DataFrame:
        """Moran's I of the residuals; for OLS also the Lagrange multiplier tests that point to a model.

        Returns
        -------
        DataFrame
            One row per test. The error model's residuals are filtered by lambda first.
        """
        import spreg

        if self._model.kind != "ols":
            return diagnostics_table({"moran": statistics.moran(self._fit.errors, self._model.w.sparse)})
        moran = spreg.MoranRes(self._fit.native, self._fit.w, z=True)
        rows = {"moran": {"statistic": moran.I, "expected": moran.eI, "z": moran.zI, "p_value": moran.p_norm}}
        tests = spreg.LMtests(self._fit.native, self._fit.w, list(_LM_TESTS.values()))
        for name, key in _LM_TESTS.items():
            rows[name] = statistics.chi_squared(getattr(tests, key)[0], 2 if key == "sarma" else 1)
        return diagnostics_table(rows)

    def _maps(self) -> dict[str, Map]:
        return linear_maps(*self._observed_and_fitted())

    def _likelihood(self) -> Likelihood:
        y, w, x = self._model.y, self._model.w.sparse, self._model.with_lags(self._model.design.x)
        return linear_likelihood(
            self._model.kind, y, x, self.logll, w @ y if self._model.has_lag else None, self._model.kind == "error", w
        )
