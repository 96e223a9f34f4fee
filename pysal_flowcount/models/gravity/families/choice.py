"""From the options of `gravity` to a family, refusing the combinations that are not offered."""

from __future__ import annotations

from ....errors import InputError, check_choice, some
from ....estimators.counts.estimation import CountOptions
from ....inference import counts
from . import gaussian
from .base import Family
from .counts import Counts


def checked_options(
    family: str, method: str, zeros: str, constant: float | str | None, cov: str | None
) -> CountOptions:
    check_choice("family", family, ("gaussian", *counts.FAMILIES))
    check_choice("method", method, list(gaussian.METHODS | counts.METHODS))
    check_choice("cov", cov, ("classical", "robust", "cluster", "structural", None))
    return CountOptions(family, method, zeros, constant, cov)


def choose_family(
    options: CountOptions, lags: str, constraint: str | None, exposure: str | None, debias: bool
) -> Family:
    _check_combination(options, lags, constraint, exposure, debias)
    if lags == "none":  # every method is then the same ordinary fit
        robust = options.cov == "structural" or (options.cov is None and options.method in ("two-step", "additive"))
        options = CountOptions(options.family, "ml", "add", None, "robust" if robust else options.cov)
    if options.family == "gaussian":
        return gaussian.Gaussian(options.method, options.cov or "classical", debias)
    return Counts(options, lags != "none", exposure)


def _check_combination(
    options: CountOptions, lags: str, constraint: str | None, exposure: str | None, debias: bool
) -> None:
    is_gaussian = options.family == "gaussian"
    methods = gaussian.METHODS if is_gaussian else counts.METHODS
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
