"""Tests of a fitted system of two equations, and which of them it fails."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from ...algebra import Array
from ...estimators.residuals.moran import moran
from ...estimators.residuals.statistics import Row
from ...estimators.system import instruments, leverage, three_stage
from ...estimators.system import least_squares as paper_estimators
from ...estimators.system.system import System, SystemFit, least_squares
from ...inference import checks, term_checks
from ...inference.checks import Failure
from .model import INSTRUMENTED, SimultaneousModel

Rows = dict[tuple[str, str], Row]
# Staiger and Stock's (1997) rule of thumb for the first stage's F.
_WEAK = 10
# 2SGLS has clearly lost if its standard error of a rho is this many times that of 3SLS.
CLEAR_LOSS = 1.5
# A response is its lag by arithmetic if that alone leaves under the first share, or under the second with a
# coefficient near 1, and if the terms remove little more.
_ARITHMETIC, _ARITHMETIC_AT_ONE, _LITTLE_MORE = 0.025, 0.08, 0.7
# A response that hardly varies is near its lag too, so the lag must leave under this share of what a constant leaves.
_BEATS_A_CONSTANT = 0.35


def _predicted_totals(system: System, params: Array) -> Array:
    """The sums of the reduced form. Where the weights' columns have equal sums, they solve two equations."""
    rho, coupled = system.rho(params), system.coupled
    pushes = [x @ part[:-1] for x, part in zip(system.x, system.split(params), strict=True)]
    if (sums := coupled.column_sums) is None:
        return np.sum(coupled.solve(rho, pushes[0], pushes[1]), axis=1)
    return np.linalg.solve(np.eye(2) - np.fliplr(np.diag(rho * sums)), np.sum(pushes, axis=1))


def _left_by_lag(y: Array, lag: Array) -> float:
    return float(np.linalg.norm(y - lag * (lag @ y) / (lag @ lag)))


def _leverage(model: SimultaneousModel, fit: SystemFit, cov: str) -> Rows:
    """For each equation, the most that HC3 widens a standard error.

    Classical errors differ from it by chance too. Their row is that of the least likely ratio among those that matter,
    and its p-value allows for the number of parameters.
    """
    if cov == "paper" or not np.isfinite(fit.covariance).all():  # the paper's errors are wrong for another reason
        return Rows()
    system, rows = model.system, Rows()
    ratios, chances = map(system.split, leverage.widening(system, fit, cov == "classical"))
    for name, design, ratio, chance in zip(model.names, model.designs, ratios, chances, strict=True):
        ratio, chance = ratio[[*design.slopes, -1]], chance[[*design.slopes, -1]]
        matters = cov == "classical" and ratio.max() > term_checks.LEVERAGE
        at = np.where(ratio > term_checks.LEVERAGE, chance, np.inf).argmin() if matters else ratio.argmax()
        rows[name, "leverage"] = {"statistic": ratio[at], "expected": 1.0}
        if cov == "classical":
            rows[name, "leverage"]["p_value"] = min(len(fit.params) * chance[at], 1.0)
    return rows


def checked_tests(model: SimultaneousModel, fit: SystemFit, cov: str) -> Rows:
    """The rows that can fail, by (response, test)."""
    system, params, covariance, rows = model.system, fit.params, fit.covariance, _leverage(model, fit, cov)
    weights, errors = (system.coupled.first, system.coupled.second), system.errors(params)
    stable = system.coupled.is_stable(system.rho(params).prod())
    totals = _predicted_totals(system, params) if stable else np.full(2, np.nan)
    losses = None
    if model.method == "2sgls":
        if cov == "paper":  # the two must be of one kind
            cov, covariance = (
                "classical",
                paper_estimators.covariance(system, params, system.variances(params), True, True, "classical"),
            )
        other = three_stage.covariance(system, cov)
        losses = np.sqrt(system.rho(np.diag(covariance)) / system.rho(np.diag(other)))
    for at, (name, y) in enumerate(zip(model.names, system.y, strict=True)):
        rows[name, "instrument_strength"] = instruments.strength(system, at)
        rows[name, "moran"] = moran(errors[at], weights[at].sparse)
        if (y >= 0).all():  # otherwise a total means little
            rows[name, "total"] = {"statistic": totals[at] / y.sum(), "expected": 1.0}
        rows[name, "left_by_lag"] = {"statistic": _left_by_lag(y, system.z[at][:, -1]) / np.linalg.norm(y)}
        if losses is not None:
            rows[name, "loss_against_3sls"] = {"statistic": losses[at], "expected": 1.0}
    return rows


def tests(model: SimultaneousModel, params: Array, checked: Rows) -> Rows:
    system, rows = model.system, Rows()
    for at, name in enumerate(model.names):
        first = {(name, "instrument_strength"): {}, (name, "overidentification"): instruments.sargan(system, at)}
        rows |= first | {key: row for key, row in checked.items() if key[0] == name}
    rows["system", "stability"] = {"statistic": system.coupled.feedback(system.rho(params).prod())}
    return rows


def instability(system: System, params: Array) -> list[Failure]:
    if system.coupled.is_stable(product := system.rho(params).prod()):
        return []
    finding = (
        f"The fitted system is unstable: |rho1 rho2| r(w1 w2) is {system.coupled.feedback(product):.3g}, and must "
        "be below 1 for predictions and impacts."
    )
    return [Failure((("system", "stability"),), finding, 'Try method="ml", or stronger regressors.')]


def _arithmetic(model: SimultaneousModel, rows: Rows) -> list[Failure]:
    found = {}
    for name, y, z in zip(model.names, model.system.y, model.system.z, strict=True):
        share, lag = float(rows[name, "left_by_lag"]["statistic"]), z[:, -1]
        if share < (_ARITHMETIC_AT_ONE if abs(lag @ y / (lag @ lag) - 1) < 0.05 else _ARITHMETIC):
            left = np.linalg.norm(y - z @ least_squares(z, y))
            by_lag = share * np.linalg.norm(y)
            if left > _LITTLE_MORE * by_lag and by_lag < _BEATS_A_CONSTANT * np.linalg.norm(y - y.mean()):
                found[name] = share
    if not found:
        return []
    finding = (
        f"The lag alone reproduces {' and '.join(map(repr, found))} to within {max(found.values()):.1%}. Totals of the "
        "flows behind the weights do that by arithmetic, and then the estimates say nothing of behaviour."
    )
    keys = tuple((name, "left_by_lag") for name in found)
    return [Failure(keys, finding, "Take the shares from another period or source than the responses.")]


def failures(model: SimultaneousModel, rows: Rows, cov: str) -> list[Failure]:
    others = {"classical": ' or method="ml"', "paper": ' or method="ml", leaving out cov'}.get(cov, "")
    found, better = _arithmetic(model, rows), f'Refit with method="3sls"{others}.'
    depth = "higher" if model.system.depth < 2 else "lower"
    for name in model.names:
        values = {
            test: float(row.get("statistic", np.nan)) for (response, test), row in rows.items() if response == name
        }
        if model.method in INSTRUMENTED and (strength := values["instrument_strength"]) < _WEAK:
            finding = (
                f"The instruments for the lag in the equation of {name!r} are weak (F = {strength:.1f}), so its rho "
                "leans towards the OLS value."
            )
            found.append(
                Failure(
                    ((name, "instrument_strength"),),
                    finding,
                    f'Try a {depth} depth, or method="ml" with the default cov.',
                )
            )
        if (loss := values.get("loss_against_3sls", 0.0)) >= CLEAR_LOSS:
            finding = f"The standard error of rho in the equation of {name!r} is {loss:.1f} times that of 3SLS."
            found.append(Failure(((name, "loss_against_3sls"),), finding, better))
        if np.isfinite(ratio := values.get("total", 1.0)) and checks.is_far_from_one(ratio):
            finding = f"The model predicts {checks.times(ratio)} the total of {name!r}."
            cure = (
                better
                if model.method in ("2sgls", "gls", "2sls")
                else "Give each equation an intercept, or more terms."
            )
            found.append(Failure(((name, "total"),), finding, cure))
        cure = 'Refit with method="3sls" and cov="HC3".' if model.method == "ml" else 'Refit with cov="HC3".'
        key = name, "leverage"
        found += term_checks.leverage(rows.get(key, {}), f"zones decide the equation of {name!r}", cure, key)
    morans: dict[Hashable, Row] = {key: row for key, row in rows.items() if key[1] == "moran"}
    return found + checks.autocorrelation(morans, model.system.n, "Add terms that explain the residuals' map.")
