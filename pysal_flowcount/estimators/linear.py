"""Choosing one of spreg's estimators by size, and calling it safely."""

from __future__ import annotations

import contextlib
import io
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._memory import require_doubles
from ..algebra import Array
from ..algebra.weight_matrix import WeightMatrix
from ..errors import InferenceWarning, InputError, warn

if TYPE_CHECKING:
    from libpysal.weights import W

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


@dataclass(frozen=True, eq=False)
class LinearFit:
    """`native` is spreg's result and `w` the weights that it was given. `errors` are filtered in an error model."""

    params: Array
    covariance: Array
    fitted: Array
    errors: Array
    sig2: float
    logll: float | None
    native: Any
    w: W


def fit_with_spreg(y: Array, x: Array, names: list[str], lagged: list[int], w: W, model: str, method: str) -> LinearFit:
    """`x` starts with the constant, `names` with the response's, and `lagged` holds the Durbin terms' positions."""
    import spreg

    options: dict[str, Any] = {"name_y": names[0], "name_x": names[1:]}
    if model == "ols":
        estimator, options = spreg.OLS, options | {"nonspat_diag": False}
    elif method == "ml":
        estimator = spreg.ML_Error if model == "error" else spreg.ML_Lag
        full = len(y) <= _FULL_UP_TO or WeightMatrix(w.sparse).is_dense
        options |= {"w": w, "method": "full" if full else "LU", "epsilon": 1e-9}
    else:
        estimator, options = spreg.GM_Error_Het if model == "error" else spreg.GM_Lag, options | {"w": w}
    if model in ("lag", "durbin"):
        options |= {"spat_impacts": None, "spat_diag": False} | ({"w_lags": 2} if method == "gm" else {})
    if lagged:
        chosen = [j in lagged for j in range(1, x.shape[1])]
        options |= {"slx_lags": 1, "slx_vars": "All" if all(chosen) else chosen}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what matters is reported from the estimates
        try:
            native = estimator(y[:, None].copy(), x[:, 1:].copy(), **options)
        except Exception as error:  # spreg raises the base class
            raise InputError(f"spreg could not fit this model: {error} Try another method or other weights.") from error
    if model == "ols":
        native.logll = spreg.log_likelihood(native)
    errors = np.ravel(native.e_filtered if model == "error" else native.u)
    sig2 = float(native.sig2 if model == "ols" else np.square(errors).mean())
    logll = None if method == "gm" else float(np.ravel(native.logll)[0])
    return LinearFit(
        np.ravel(native.betas), np.asarray(native.vm), np.ravel(native.predy), errors, sig2, logll, native, w
    )
