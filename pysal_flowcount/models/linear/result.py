"""A fitted linear model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._progress import progress_bar
from ...algebra import Array
from ...algebra.weight_matrix import WeightMatrix
from ...algebra.zone_lag import ZoneLag
from ...inference import residuals
from ...inference.edges import require_feasible
from ...inference.intervals import Intervals, wants_draws, warn_of_shared_variables
from ...inference.likelihood import Likelihood
from ...inference.linear_impacts import linear_impacts
from ...inference.native import linear_likelihood, linear_maps
from ...inference.zone_result import ZoneResult
from ...inputs.zone_design import ZoneDesign, changed_zones

_LM_TESTS = {
    "lm_error": "lme",
    "lm_lag": "lml",
    "robust_lm_error": "rlme",
    "robust_lm_lag": "rlml",
    "lm_sarma": "sarma",
}


class LinearResult(ZoneResult):
    """The result of `linear`."""

    _dropped: pd.Index
    _design: ZoneDesign
    _lagged: list[int]
    _kind: str
    _response: Array
    _w: WeightMatrix
    _native: Any
    _native_w: Any

    @property
    def spreg(self) -> Any:
        """spreg's own result. Its weights are ours divided by their spectral radius, which is usually 1."""
        return self._native

    @property
    def rho(self) -> float:
        """The spatial parameter: lambda for the error model, and 0 for OLS."""
        return 0.0 if self._kind == "ols" else float(self._estimates.values[-1])

    @property
    def _has_lag(self) -> bool:
        return self._kind in ("lag", "durbin")

    def _observed_and_fitted(self) -> tuple[Array, Array]:
        return self._response, np.ravel(self._native.predy)

    def _with_lags(self, x: Array) -> Array:
        return np.hstack([x, self._w.sparse @ x[:, self._lagged]])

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
        frame = None if new is None else changed_zones(new, self._frame.index, self._dropped)
        x = self._with_lags(self._design.x if frame is None else self._design.rebuilt(frame))
        mean, theta = x @ self._estimates.values[: x.shape[1]], self._estimates.values[-1:]
        if self._has_lag:
            require_feasible(ZoneLag(self._w).margin(theta))
            mean = ZoneLag(self._w).multiplier(theta).solve(mean)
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
        design, count = self._design, wants_draws(intervals, draws, True)
        warn_of_shared_variables(design.formula.term_variables)
        terms = {design.names[j]: [j] for j in design.slopes}
        for at, j in enumerate(self._lagged):
            terms[design.names[j]].append(len(design.names) + at)
        rho_at = self.k - 1 if self._has_lag else None
        with progress_bar("Impacts", progress):
            return linear_impacts(
                self._estimates.values,
                self._cov,
                terms,
                rho_at,
                self._w,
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

        if self._kind != "ols":
            errors = np.ravel(self._native.e_filtered if self._kind == "error" else self._native.u)
            return residuals.diagnostics_table({"moran": residuals.moran(errors, self._w.sparse)})
        moran = spreg.MoranRes(self._native, self._native_w, z=True)
        rows = {"moran": {"statistic": moran.I, "expected": moran.eI, "z": moran.zI, "p_value": moran.p_norm}}
        tests = spreg.LMtests(self._native, self._native_w, list(_LM_TESTS.values()))
        for name, key in _LM_TESTS.items():
            rows[name] = residuals.chi_squared(getattr(tests, key)[0], 1 + (key == "sarma"))
        return residuals.diagnostics_table(rows)

    def _maps(self) -> dict[str, Any]:
        return linear_maps(*self._observed_and_fitted())

    def _likelihood(self) -> Likelihood:
        y, w, x = self._response, self._w.sparse, self._with_lags(self._design.x)
        return linear_likelihood(
            self._kind, y, x, self.logll, w @ y if self._has_lag else None, self._kind == "error", w
        )
