"""The `gravity` call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from ..._progress import progress_bar
from ...algebra.fixed_effects import FixedEffects
from ...algebra.pair_columns import PairColumns
from ...algebra.restrictions import FLOW_LAGS
from ...errors import InferenceWarning, InputError, SeparationWarning, check_choice, some, warn
from ...inference.edges import report_convergence
from ...inference.result import Estimates
from ...inputs.flows import Flows
from ...inputs.identification import centred
from ...inputs.pairs import require_room
from ..count_lag import estimation
from . import gaussian, least_squares
from .model import GravityModel, specify
from .result import GravityResult

Lags = Literal[
    "all",
    "separable",
    "origin+destination",
    "equal",
    "origin=destination",
    "cross",
    "origin",
    "destination",
    "none",
]
LAGS: tuple[Lags, ...] = get_args(Lags)

_GAUSSIAN_METHODS = {"ml": "maximum likelihood", "em": "maximum likelihood by EM", "plug-in": "plug-in"}
_CONSTRAINTS = {
    None: FixedEffects(),
    "origin": FixedEffects(origin=True),
    "destination": FixedEffects(destination=True),
    "both": FixedEffects(True, True),
}


def gravity(
    formula: str,
    flows: Flows,
    w: Any = None,
    *,
    lags: Lags = "all",
    family: Literal["gaussian", "poisson", "negbin"] = "gaussian",
    method: Literal["ml", "em", "plug-in", "two-step", "additive"] = "ml",
    constraint: Literal["origin", "destination", "both"] | None = None,
    durbin: bool | str | Sequence[str] | None = None,
    cov: Literal["classical", "robust", "cluster", "structural"] | None = None,
    w_destination: Any = None,
    exposure: str | None = None,
    zeros: Literal["add", "floor", "ihs"] = "add",
    constant: float | Literal["estimate"] | None = None,
    debias: bool = False,
    standardize: bool = True,
    missing: Literal["raise", "drop"] = "raise",
    progress: bool = True,
) -> GravityResult:
    """Fit a gravity model with origin, destination and cross lags.

    With origins in the rows of Y, the Gaussian model is
    ``Y - rho_o W Y - rho_d Y W' - rho_w W Y W' = X beta + error``. For counts, the log of the mean
    takes the place of Y and there is no error term.

    Parameters
    ----------
    formula : str
        A zone column `x` is `o_x` at the origin and `d_x` at the destination. `distance` is in
        kilometres, and `intra` is 1 within a zone, so ``intra:log(o_x)`` gives those flows their own
        coefficient. Other names are columns of the flow table.
    flows : Flows
    w : Graph, W or matrix, optional
        Matched by label unless it is a bare matrix. By default `weights.default` of the zones.
    lags : str
        One of `LAGS`: which of rho_o, rho_d and rho_w are free, and how they are tied.
    family : {"gaussian", "poisson", "negbin"}
    method : {"ml", "em", "plug-in", "two-step", "additive"}
        "em" and "plug-in" are Gaussian, and differ from "ml" only if flows are unobserved.
        "two-step" and "additive" are for counts, as in `count_lag`.
    constraint : {"origin", "destination", "both"}, optional
        Add fixed effects. Terms that they absorb are named and left out.
    durbin : bool, str or list of str, optional
        Add the spatial lag of every zone term, or of those named by term or by column.
    cov : {"classical", "robust", "cluster", "structural"}, optional
        "cluster" is by origin and by destination. By default robust for "two-step" and "additive",
        otherwise classical. A Gaussian model with lags has only classical errors.
    w_destination : Graph, W or matrix, optional
        The destinations' weights, if they are not `w`.
    exposure : str, optional
        For counts: a name or expression, such as ``"o_population"``, that scales the mean.
    zeros, constant
        For "two-step", as in `count_lag`.
    debias : bool
        For a Gaussian model with a constraint: maximise the likelihood of the flows with their fixed
        effects taken out, which removes the bias that those effects cause in rho and `sig2`.
    standardize : bool
        Scale each row of the weights to sum to one.
    missing : {"raise", "drop"}
        What to do with zones that have an empty regressor.
    progress : bool
        Show a bar once the fit has run for some seconds.

    Returns
    -------
    GravityResult
    """
    if not isinstance(flows, Flows):
        raise InputError(
            f"flows must be a Flows object, not {type(flows).__name__}. Build one with Flows(table, zones)."
        )
    check_choice("lags", lags, LAGS)
    check_choice("family", family, ("gaussian", *estimation.FAMILIES))
    check_choice("method", method, list(_GAUSSIAN_METHODS | estimation.METHODS))
    check_choice("constraint", constraint, list(_CONSTRAINTS))
    check_choice("cov", cov, ("classical", "robust", "cluster", "structural", None))
    options = estimation.CountOptions(family, method, zeros, constant, cov)
    _check_combination(options, lags, constraint, exposure, debias)
    if lags == "none":  # every method is then the same ordinary fit
        own = "robust" if cov == "structural" or (cov is None and method in ("two-step", "additive")) else cov
        options = estimation.CountOptions(family, "ml", "add", None, own)
    terms = formula.count("+") + 2 if isinstance(formula, str) else 0
    require_room(flows.shape, _matrices_needed(options, lags, terms), f"A {family} gravity model")
    model = specify(
        formula,
        flows._pairs,
        FLOW_LAGS[lags],
        _CONSTRAINTS[constraint],
        w=w,
        w_destination=w_destination,
        standardize=standardize,
        durbin=durbin,
        exposure=exposure,
        missing=missing,
    )
    with progress_bar("Fitting", progress):
        found, parts = _gaussian(model, options, debias) if family == "gaussian" else _counts(model, options, exposure)

    observed, (origins, destinations) = np.count_nonzero(~np.isnan(model.y)), model.y.shape
    size = f"{observed:,} observed of {origins:,} origins by {destinations:,} destinations"
    facts = {"Flows": size, "Lags": lags, **model.facts} | ({"Constraint": constraint} if constraint else {})
    estimates = Estimates(
        title=f"{estimation.FAMILIES.get(family, 'Gaussian')} {'' if lags == 'none' else 'spatial lag '}gravity model",
        response=model.response_name,
        labels=pd.Index([*model.design.names, *FLOW_LAGS[lags].names], name="term"),
        observations=int(observed),
        **found,
    )
    estimates = replace(
        estimates,
        estimated=len(estimates.values) + estimates.estimated + (not debias) * model.effect_count,
        facts=facts | estimates.facts,
        notes=model.notes + estimates.notes,
    )
    return GravityResult(estimates, model=model, options=options, lags=lags, debias=debias, **parts)


def _matrices_needed(options: estimation.CountOptions, lags: str, terms: int) -> int:
    """Roughly how many flow matrices a fit holds at its peak."""
    if options.family == "gaussian":
        return 9
    return 16 if lags == "none" else 36 + (options.method != "ml") * 4 * terms


def _check_combination(
    options: estimation.CountOptions, lags: str, constraint: Any, exposure: Any, debias: bool
) -> None:
    is_gaussian = options.family == "gaussian"
    methods = _GAUSSIAN_METHODS if is_gaussian else estimation.METHODS
    if options.method not in methods:
        raise InputError(f"method={options.method!r} does not apply to family={options.family!r}. Use {some(methods)}.")
    if is_gaussian and exposure is not None:
        raise InputError('exposure applies to counts. Pass family="poisson" or "negbin", or leave it out.')
    if is_gaussian and lags != "none" and options.cov not in (None, "classical"):
        raise InputError(
            f"cov={options.cov!r} is not offered for a Gaussian model with lags, whose estimates themselves assume "
            'errors of equal variance. Use lags="none", or family="poisson".'
        )
    if debias and not (is_gaussian and constraint):
        raise InputError("debias applies only to a Gaussian model with a constraint. Leave it out.")
    if options.method == "additive" and constraint and lags != "none":
        raise InputError('Fixed effects do not pass through the additive model\'s multiplier. Use method="ml".')


def _gaussian(
    model: GravityModel, options: estimation.CountOptions, debias: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    lag, effects, cov = model.lag, model.effects, options.cov or "classical"
    columns, back = centred(model.columns(), model.design.names, 0 if lag is None else lag.restriction.size)
    assert isinstance(columns, PairColumns)
    if lag is None:
        fit, margin = least_squares.estimate(model.y, columns, effects, cov, debias), 1.0
    else:
        needed = [w for w, used in ((lag.origin, effects.destination), (lag.destination, effects.origin)) if used]
        if debias and not all(w.keeps_constants for w in needed):
            raise InputError("debias needs row-standardised weights without islands. Use weights.default(zones).")
        fit = gaussian.estimate(model.y, columns, lag, effects, options.method, debias)
        margin = lag.margin(fit.params[columns.size :])
    notes = report_convergence(fit.converged, margin)
    if fit.bias > 0.5:
        message = (
            f"With fixed effects, maximum likelihood biases the spatial parameters, here by about {fit.bias:.1f} "
            "standard errors. Pass debias=True to remove that."
        )
        notes.append(warn(message, InferenceWarning))
    if fit.logll is None:
        notes.append(
            'Plug-in treats imputed flows as data, so sig2 and the standard errors are too small. Prefer method="ml".'
        )
    method = _GAUSSIAN_METHODS[options.method] + " of the flows less their fixed effects" * debias
    found = {
        "values": back @ fit.params,
        "covariance": back @ fit.covariance @ back.T,
        "converged": fit.converged,
        "logll": fit.logll,
        "estimated": 1,
        "sig2": fit.sig2,
        "facts": {"Method": method, "Standard errors": cov, "Error variance": f"{fit.sig2:.6g}"},
        "notes": notes,
    }
    return found, {"filled": fit.filled}


def _counts(
    model: GravityModel, options: estimation.CountOptions, exposure: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    pairs, effects, notes = model.pairs, model.effects, estimation.warn_if_logged(model.response_name)
    for axis, used, layer in (
        (1, effects.origin, pairs.origins),
        (0, effects.destination, pairs.destinations),
    ):
        if used and (silent := np.nansum(model.y, axis=axis) == 0).any():
            message = (
                f"Separation: every flow {'from' if axis else 'to'} {some(layer.index[silent])} is zero, so the fixed "
                "effect is minus infinity. Those flows are fitted as zero and do not inform the coefficients."
            )
            notes.append(warn(message, SeparationWarning))
    names = model.design.names
    fit = estimation.fit_counts(
        model.y, model.columns(), names, model.lag, model.offset, options, pairs.name_pairs, effects
    )
    negbin = options.family == "negbin"
    found = {
        "values": fit.params,
        "covariance": fit.covariance,
        "converged": fit.converged,
        "logll": fit.logll,
        "estimated": negbin + fit.extra_parameters,
        "alpha": fit.alpha if negbin else None,
        "facts": estimation.described(fit, options, exposure),
        "notes": notes + fit.notes,
    }
    return found, {"mean": np.exp(fit.eta), "levels": fit.effects}
