"""The `linear` call."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from ...algebra import Array
from ...algebra.columns import ZoneColumns
from ...algebra.fixed_effects import FixedEffects, Projection
from ...algebra.weight_matrix import WeightMatrix
from ...errors import InputError, check_choice
from ...estimators.checks import check_not_exact
from ...estimators.linear import choose_method, fit_with_spreg
from ...inference.edges import report_convergence
from ...inference.result import Estimates
from ...inputs.formulas import INTERCEPT
from ...inputs.frames import complete_zones, zone_frame
from ...inputs.identification import centred, check_enough_rows, check_varies
from ...inputs.neighbours import to_w
from ...inputs.weights import WeightsLike, prepare_weights
from ...inputs.zone_design import FittedZones, ZoneDesign, ZoneFormula
from .model import LinearModel
from .result import LinearResult

_TITLES = {"lag": "Spatial lag", "error": "Spatial error", "durbin": "Spatial Durbin", "ols": "Least squares"}


def linear(
    formula: str,
    data: pd.DataFrame,
    w: WeightsLike | None = None,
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
    zones = FittedZones.among(whole, kept)
    frame = zones.frame
    y, design = parsed.response(frame), parsed.design(frame)
    if design.names[0] != INTERCEPT or not design.slopes:
        raise InputError("spreg fits an intercept and at least one regressor. Give the formula both.")
    design.check_identified(np.ones(len(y), dtype=bool), 2)
    check_varies(parsed.response_name, y)
    method = "ols" if model == "ols" else choose_method(method, len(y), notes)  # type: ignore[assignment]
    weights = prepare_weights(w, whole, kept, standardize=standardize)
    matrix = weights.matrix
    if matrix.sparse.diagonal().any() or not matrix.radius:
        raise InputError(
            "spreg needs weights with a zero diagonal, in which some paths lead back. Remove the self-links."
        )
    lagged = _lagged_terms(design, matrix) if model == "durbin" else []
    specified = LinearModel(model, zones, y, design, matrix, lagged)
    x = specified.with_lags(design.x)
    names = design.names + [f"W_{design.names[j]}" for j in lagged]
    check_enough_rows(len(y), len(names) + 2, "zones")
    check_not_exact(len(_independent(np.column_stack([x, y]), names)) <= len(names))

    # spreg searches (-1, 1), which is the right range only if the spectral radius is one.
    radius = 1.0 if model == "ols" else matrix.radius
    spreg_names = [parsed.response_name, *design.names[1:]]
    fit = fit_with_spreg(y, design.x, spreg_names, lagged, to_w(matrix.sparse / radius), model, method)
    spatial = [] if model == "ols" else ["lambda" if model == "error" else "rho"]
    scale = np.r_[np.ones(len(design.names)), np.full(len(lagged) + len(spatial), 1 / radius)]
    params = fit.params * scale
    margin = 1 - abs(params[-1]) * radius if spatial else 1.0
    how = f"spreg.{type(fit.native).__name__}" + (f' with method="{fit.native.method}"' if method == "ml" else "")
    estimates = Estimates(
        title=f"{_TITLES[model]} model",
        response=parsed.response_name,
        labels=pd.Index(names + spatial, name="term"),
        values=params,
        covariance=fit.covariance * np.outer(scale, scale),
        observations=len(y),
        converged=margin > 1e-4,
        logll=fit.logll,
        estimated=len(params) + 1,
        sig2=fit.sig2,
        facts={
            "Zones": f"{len(y):,}",
            "Weights": weights.description,
            "Method": how,
            "Error variance": f"{fit.sig2:.6g}",
        },
        notes=notes + report_convergence(True, margin),
    )
    return LinearResult(estimates, specified, fit)


def _independent(x: Array, names: list[str]) -> list[int]:
    return Projection(centred(ZoneColumns(x), names)[0], np.ones(len(x)), FixedEffects()).independent(1e-13)


def _lagged_terms(design: ZoneDesign, w: WeightMatrix) -> list[int]:
    """The terms whose lag is not already explained, as that of a dummy for a whole island would be."""
    kept = _independent(np.hstack([design.x, w.sparse @ design.x[:, design.slopes]]), design.names)
    return [j for at, j in enumerate(design.slopes) if len(design.names) + at in kept]
