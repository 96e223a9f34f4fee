"""Choosing one of spreg's estimators by size, and calling it safely."""

from __future__ import annotations

import contextlib
import io
import warnings
from typing import Any

from ..._memory import require_doubles
from ...algebra import Array
from ...algebra.weight_matrix import WeightMatrix
from ...errors import InferenceWarning, InputError, warn
from ...inputs.neighbours import to_w
from ...inputs.zone_design import ZoneDesign

# spreg's "ord" is never used: its standard errors differ from those of its other two methods.
_FULL_UP_TO, _LIKELIHOOD_UP_TO = 1000, 5000


def choose_method(method: str, size: int, notes: list[str]) -> str:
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


def fit_with_spreg(
    y: Array, design: ZoneDesign, lagged: list[int], matrix: Any, model: str, method: str
) -> tuple[Any, Any]:
    """spreg's result and the W that it was given. `lagged` holds the positions of the Durbin terms."""
    import spreg

    w = to_w(matrix)
    options: dict[str, Any] = {"name_y": design.formula.response_name, "name_x": design.names[1:]}
    if model == "ols":
        estimator, options = spreg.OLS, options | {"nonspat_diag": False}
    elif method == "ml":
        estimator = spreg.ML_Error if model == "error" else spreg.ML_Lag
        full = len(y) <= _FULL_UP_TO or WeightMatrix(matrix).is_dense
        options |= {"w": w, "method": "full" if full else "LU", "epsilon": 1e-9}
    else:
        estimator, options = spreg.GM_Error_Het if model == "error" else spreg.GM_Lag, options | {"w": w}
    if model in ("lag", "durbin"):
        options |= {"spat_impacts": None, "spat_diag": False} | ({"w_lags": 2} if method == "gm" else {})
    if lagged:
        chosen = [j in lagged for j in design.slopes]
        options |= {"slx_lags": 1, "slx_vars": "All" if all(chosen) else chosen}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported from the estimates
        try:
            native = estimator(y[:, None].copy(), design.x[:, 1:].copy(), **options)
        except Exception as error:  # spreg raises the base class
            raise InputError(f"spreg could not fit this model: {error} Try another method or other weights.") from error
    if model == "ols":
        native.logll = spreg.log_likelihood(native)
    return native, w
