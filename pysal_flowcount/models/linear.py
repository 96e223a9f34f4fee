"""Linear models on zones, fitted by spreg and returned with labels."""

from __future__ import annotations

import contextlib
import io
import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._memory import require_doubles
from .._progress import progress_bar
from ..algebra import Array
from ..algebra.columns import ZoneColumns
from ..algebra.fixed_effects import FixedEffects, Projection
from ..algebra.weight_matrix import WeightMatrix
from ..algebra.zone_lag import ZoneLag
from ..errors import InferenceWarning, InputError, check_choice, warn
from ..inference import residuals
from ..inference.edges import report_convergence, require_feasible
from ..inference.intervals import Intervals, wants_draws, warn_of_shared_variables
from ..inference.likelihood import Likelihood
from ..inference.linear_impacts import linear_impacts
from ..inference.native import linear_likelihood, linear_maps
from ..inference.result import Estimates
from ..inference.zone_result import ZoneResult
from ..inputs.formulas import INTERCEPT
from ..inputs.frames import complete_zones, zone_frame
from ..inputs.identification import centred, check_enough_rows, check_not_exact, check_varies
from ..inputs.neighbours import to_w
from ..inputs.weights import prepare_weights
from ..inputs.zone_design import ZoneDesign, ZoneFormula, changed_zones

_TITLES = {"lag": "Spatial lag", "error": "Spatial error", "durbin": "Spatial Durbin", "ols": "Least squares"}
# spreg's "ord" is never used: its standard errors differ from those of its other two methods.
_FULL_UP_TO, _LIKELIHOOD_UP_TO = 2500, 5000
_LM_TESTS = {
    "lm_error": "lme",
    "lm_lag": "lml",
    "robust_lm_error": "rlme",
    "robust_lm_lag": "rlml",
    "lm_sarma": "sarma",
}


def linear(
    formula: str,
    data: pd.DataFrame,
    w: Any = None,
    *,
    model: Literal["lag", "error", "durbin", "ols"] = "lag",
    method: Literal["auto", "ml", "gm"] = "auto",
    standardize: bool = True,
    missing: Literal["raise", "drop"] = "raise",
) -> LinearResult:
    """Fit a linear model with spreg.

    Parameters
    ----------
    formula : str
        Such as ``"crime ~ income + log(value)"``. It must have an intercept.
    data : GeoDataFrame or DataFrame
        One row per zone, indexed by zone id.
    w : Graph, W or matrix, optional
        Matched by label unless it is a bare matrix. By default `weights.default(data)`.
    model : {"lag", "error", "durbin", "ols"}
    method : {"auto", "ml", "gm"}
        spreg's maximum likelihood inverts an n by n matrix. Beyond 5,000 zones, or when that does
        not fit in memory, "auto" warns and uses its moment estimators, which have no likelihood.
    standardize : bool
        Scale each row of `w` to sum to one.
    missing : {"raise", "drop"}
        What to do with zones that have an empty regressor or response.

    Returns
    -------
    LinearResult
    """
    check_choice("model", model, list(_TITLES))
    check_choice("method", method, ("auto", "ml", "gm"))
    whole = zone_frame(data)
    parsed = ZoneFormula(formula, whole)
    kept, notes = complete_zones(whole, parsed.response_variables + parsed.variables, missing)
    frame = whole if kept.all() else whole[kept]
    y, design = parsed.response(frame), parsed.design(frame)
    if design.names[0] != INTERCEPT or not design.slopes:
        raise InputError("spreg fits an intercept and at least one regressor. Give the formula both.")
    design.check_identified(np.ones(len(y), dtype=bool), 2)
    check_varies(parsed.response_name, y)
    method = "ols" if model == "ols" else _method(method, len(y), notes)  # type: ignore[assignment]
    weights = prepare_weights(w, whole, kept, standardize=standardize)
    matrix = weights.matrix
    if matrix.sparse.diagonal().any() or not matrix.radius:
        raise InputError(
            "spreg needs weights with a zero diagonal, in which some paths lead back. Remove the self-links."
        )
    lagged = _lagged_terms(design, matrix) if model == "durbin" else []
    x = np.hstack([design.x, matrix.sparse @ design.x[:, lagged]])
    names = design.names + [f"W_{design.names[j]}" for j in lagged]
    check_enough_rows(len(y), len(names) + 2, "zones")
    check_not_exact(len(_independent(np.column_stack([x, y]), names)) <= len(names))

    # spreg searches (-1, 1), which is the right range only if the spectral radius is one.
    radius = 1.0 if model == "ols" else matrix.radius
    native, native_w = _fit(y, x, names, parsed.response_name, matrix.sparse / radius, model, method)
    spatial = [] if model == "ols" else ["lambda" if model == "error" else "rho"]
    scale = np.r_[np.ones(len(names)), [1 / radius] * len(spatial)]
    params = np.ravel(native.betas) * scale
    margin = 1 - abs(params[-1]) * radius if spatial else 1.0
    logll = None if method == "gm" else float(np.ravel(native.logll)[0])
    errors = native.e_filtered if model == "error" else native.u
    sig2 = float(native.sig2 if model == "ols" else np.square(errors).mean())
    how = f"spreg.{type(native).__name__}" + (f' with method="{native.method}"' if method == "ml" else "")
    estimates = Estimates(
        title=f"{_TITLES[model]} model",
        response=parsed.response_name,
        labels=pd.Index(names + spatial, name="term"),
        values=params,
        covariance=np.asarray(native.vm) * np.outer(scale, scale),
        observations=len(y),
        converged=margin > 1e-4,
        logll=logll,
        estimated=len(params) + 1,
        sig2=sig2,
        facts={
            "Zones": f"{len(y):,}",
            "Weights": weights.description,
            "Method": how,
            "Error variance": f"{sig2:.6g}",
        },
        notes=notes + report_convergence(True, margin),
    )
    parts = {"frame": frame, "dropped": whole.index[~kept], "design": design, "lagged": lagged, "kind": model}
    return LinearResult(estimates, response=y, w=matrix, native=native, native_w=native_w, **parts)


def _method(method: str, size: int, notes: list[str]) -> str:
    if method == "gm":
        return method
    reason = f"spreg's maximum likelihood inverts a dense matrix, which is slow for {size:,} zones."
    try:
        require_doubles(8.0 * size**2, f"spreg's maximum likelihood for {size:,} zones", 'Use method="gm".')
        if method == "ml" or size <= _LIKELIHOOD_UP_TO:
            return "ml"
    except InputError as refusal:
        if method == "ml":
            raise
        reason = str(refusal).removesuffix(' Use method="gm".')
    notes.append(warn(f'{reason} Its moment (GM) estimator was used instead, as with method="gm".', InferenceWarning))
    return "gm"


def _independent(x: Array, names: list[str]) -> list[int]:
    return Projection(centred(ZoneColumns(x), names)[0], np.ones(len(x)), FixedEffects()).independent(1e-13)


def _lagged_terms(design: ZoneDesign, w: WeightMatrix) -> list[int]:
    """The terms whose lag is not already explained, as that of a dummy for a whole island would be."""
    kept = _independent(np.hstack([design.x, w.sparse @ design.x[:, design.slopes]]), design.names)
    return [j for at, j in enumerate(design.slopes) if len(design.names) + at in kept]


def _fit(y: Array, x: Array, names: list[str], name_y: str, matrix: Any, model: str, method: str) -> tuple[Any, Any]:
    import spreg

    w = to_w(matrix)
    options: dict[str, Any] = {"name_y": name_y, "name_x": names[1:]}
    if model == "ols":
        estimator, options = spreg.OLS, options | {"nonspat_diag": False}
    elif method == "ml":
        estimator = spreg.ML_Error if model == "error" else spreg.ML_Lag
        options |= {"w": w, "method": "full" if len(y) <= _FULL_UP_TO else "LU", "epsilon": 1e-9}
    else:
        estimator, options = spreg.GM_Error_Het if model == "error" else spreg.GM_Lag, options | {"w": w}
    columns = x[:, 1:]
    if model in ("lag", "durbin"):
        options |= {"spat_impacts": None, "spat_diag": False} | ({"w_lags": 2} if method == "gm" else {})
    if model == "durbin":
        lags = [f"W_{name}" in names for name in names[1:] if not (name.startswith("W_") and name[2:] in names)]
        columns = columns[:, : len(lags)]
        options |= {
            "name_x": names[1 : len(lags) + 1],
            "slx_lags": 1,
            "slx_vars": "All" if all(lags) else lags,
        }
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported from the estimates
        try:
            native = estimator(y[:, None].copy(), columns.copy(), **options)
        except Exception as error:  # spreg raises the base class
            raise InputError(f"spreg could not fit this model: {error} Try another method or other weights.") from error
    if model == "ols":
        native.logll = spreg.log_likelihood(native)
    return native, w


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
