"""From checked arrays to a count fit: the options, checks and reports that zones and flows share."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...algebra import Array
from ...algebra.columns import Columns
from ...algebra.families import Counts
from ...algebra.fixed_effects import FixedEffects
from ...algebra.lag import Lag
from ...errors import InferenceWarning, InputError, SeparationWarning, check_choice, some, warn
from ...inference.edges import report_convergence
from ...inference.residuals import pearson
from ...inputs.formulas import INTERCEPT
from ...inputs.identification import centred
from . import additive, maximum_likelihood, two_step
from .problem import CountFit, CountProblem
from .scoring import Scoring
from .separation import separating_terms

METHODS = {
    "ml": "maximum likelihood",
    "two-step": "two-step",
    "additive": "additive model, reweighted nonlinear least squares",
}
FAMILIES = {"poisson": "Poisson", "negbin": "Negative binomial"}
_OVERDISPERSED = 1.5


@dataclass(frozen=True)
class CountOptions:
    family: str
    method: str
    zeros: str
    constant: float | str | None
    cov: str | None

    def __post_init__(self) -> None:
        check_choice("zeros", self.zeros, ("add", "floor", "ihs"))
        if isinstance(self.constant, str):
            check_choice("constant", self.constant, ("estimate",))
        elif self.constant is not None and not 0 < self.constant < np.inf:
            raise InputError(f'constant must be a positive number or "estimate", not {self.constant!r}.')
        if self.method != "two-step" and (self.zeros != "add" or self.constant is not None):
            raise InputError('zeros and constant apply only to method="two-step"; other methods need no transform.')
        if self.cov == "structural" and self.method != "additive":
            raise InputError('cov="structural" applies only to method="additive". Use cov="robust".')


def log_exposure(values: Array, where: Callable[[Array], str]) -> Array:
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"The exposure is zero, negative or empty for {where(bad)}. It must be positive; remove those rows."
        )
    return np.log(values)


def warn_if_logged(response: str) -> list[str]:
    if not re.match(r"(np\.)?(log(1p|2|10)?|a(rc)?sinh)\(", response):
        return []
    message = (
        f"The response {response} is a logarithm, and a count model takes the logarithm of the mean itself, so "
        "these coefficients are not elasticities of the counts. Put the plain counts on the left of the formula."
    )
    return [warn(message, InferenceWarning)]


def expectation(columns: Columns, lag: Lag | None, params: Array, offset: Array | float, is_additive: bool) -> Array:
    """The model's mean. For the log-linear model, `offset` may include the fixed effects."""
    beta, theta = np.split(params, [columns.size])
    if lag is None:
        return np.exp(offset + columns.dot(beta))
    if not is_additive:
        return np.exp(offset + lag.multiplier(theta).solve(columns.dot(beta)))
    return lag.multiplier(theta).solve(np.exp(offset + columns.dot(beta)))


def _check(y: Array, names: list[str], lag: Lag | None, options: CountOptions, where: Callable[[Array], str]) -> None:
    if (y < 0).any():
        raise InputError(
            f"Counts cannot be negative, but they are for {where(y < 0)}. Correct them, or leave them empty."
        )
    if lag is not None and set(names) <= {INTERCEPT}:
        raise InputError("With an intercept alone, rho is not identified. Add a regressor that varies between zones.")
    if lag is not None and np.isnan(y).any() and (options.method == "two-step" or options.cov == "structural"):
        needy = 'method="two-step"' if options.method == "two-step" else 'cov="structural"'
        raise InputError(
            f"{needy} needs the counts of all neighbours, but they are unobserved for {where(np.isnan(y))}. "
            'Use method="ml", which leaves them out of the likelihood and predicts them.'
        )


def fit_counts(
    y: Array,
    columns: Columns,
    names: list[str],
    lag: Lag | None,
    offset: Array | float,
    options: CountOptions,
    where: Callable[[Array], str],
    effects: FixedEffects,
) -> CountFit:
    """`where` names the observations under a mask, for messages."""
    _check(y, names, lag, options, where)
    # A zone whose flows are all zero has an effect of minus infinity, and nothing left to fit.
    empty = effects.sums(np.nan_to_num(y)) == 0
    live = np.where(effects.field(empty * 1.0, y.shape) > 0, np.nan, y)
    shifted, back = centred(columns, names, 0 if lag is None else lag.restriction.size)
    scoring = Scoring(Counts(live), offset, effects, options.family == "negbin")
    problem = CountProblem(scoring, shifted, names, lag, options.cov)
    if lag is None or options.method == "ml":
        fit = maximum_likelihood.estimate(problem)
    elif options.method == "two-step":
        fit = two_step.estimate(problem, options.zeros, options.constant)
    else:
        fit = additive.estimate(problem)

    notes = list(fit.notes)
    if separating := separating_terms(problem):
        message = (
            f"Separation: the counts picked out by {some(separating)} are all zero, so those coefficients have no "
            "trustworthy finite estimate. Merge the category with another, or remove the term or its zones."
        )
        notes.append(warn(message, SeparationWarning))
    margin = 1.0 if lag is None else lag.margin(fit.params[columns.size :])
    notes += report_convergence(fit.converged or bool(separating), margin)
    fit = replace(
        fit,
        params=back @ fit.params,
        covariance=back @ fit.covariance @ back.T,
        effects=np.where(empty, -np.inf, fit.effects),
        eta=fit.eta + effects.field(np.where(empty, -np.inf, 0.0), y.shape),
        converged=fit.converged and not separating and margin > 0,
    )
    return replace(fit, notes=notes + _remarks(y, fit, options))


def _remarks(y: Array, fit: CountFit, options: CountOptions) -> list[str]:
    remarks = []
    if (np.floor(y) < y).any():
        remarks.append(
            "Some counts are non-integer. They are accepted, and the likelihood is a pseudo-likelihood: "
            'prefer cov="robust".'
        )
    if options.family == "negbin" and fit.alpha == 0:
        remarks.append("There is no overdispersion: alpha settled on zero, and this is the Poisson fit.")
    if options.family == "poisson" and fit.cov_name == "classical":
        ratio = np.nanmean(pearson(y, np.exp(fit.eta), 0.0) ** 2)
        if ratio > _OVERDISPERSED:
            remarks.append(
                f"The counts vary {ratio:,.1f} times as much as a Poisson model allows, so these standard errors "
                'are too small. Use family="negbin" or cov="robust".'
            )
    return remarks


def described(fit: CountFit, options: CountOptions, exposure: Any) -> dict[str, Any]:
    """The lines of a summary that all count fits have."""
    facts = {"Method": METHODS[options.method], **fit.facts, "Standard errors": fit.cov_name}
    if exposure is not None:
        facts["Exposure"] = str(exposure)
    if options.family == "negbin":
        error = "" if fit.alpha_error is None else f" (standard error {fit.alpha_error:.3g})"
        facts["Dispersion alpha"] = f"{fit.alpha:.5g}{error}"
    return facts
