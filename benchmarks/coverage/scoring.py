"""Scoring one fit against the truth that made its data."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

import pysal_flowcount as fc


class Score(NamedTuple):
    """`kind` is "parameter", "impact", "errors", "imputed" or "risk". `covered` is a share where cells are many."""

    kind: str
    quantity: str
    error: float
    covered: float


def _label(label: Any) -> str:
    return ": ".join(label) if isinstance(label, tuple) else label


def scores(kind: str, table: pd.DataFrame, truth: pd.Series) -> Iterator[Score]:
    """An interval that could not be computed counts as a miss. Effects that are zero by structure are skipped."""
    for label, row in table.iterrows():
        if not truth[label] == row.lower == row.upper == 0:
            yield Score(kind, _label(label), row.estimate - truth[label], float(row.lower <= truth[label] <= row.upper))


def impact_scores(
    fit: Any, truth: pd.Series, seed: int, prefix: str = "", means: Any = None, **options: Any
) -> list[Score]:
    """The true impacts are this model's at the true parameters; the tests hold those to finite differences.

    Counts with correlated errors also have their true `means`.
    """
    at_truth = copy.copy(fit)
    if means is not None and isinstance(fit, fc.CountLagResult):
        vars(at_truth)["_fit"] = replace(fit._fit, mean=means)
    elif means is not None:
        vars(at_truth)["_family"] = family = copy.copy(fit._family)
        vars(family)["fitted"] = means
    vars(at_truth)["_estimates"] = replace(fit._estimates, values=truth[fit.params.index].to_numpy())
    wanted = at_truth.impacts(by_zone=True, progress=False, **options).mean()
    try:
        table = fit.impacts(seed=seed, progress=False, **options)
    except fc.InputError:  # estimates outside the feasible range have no impacts
        table = pd.DataFrame(float("nan"), wanted.index, ["estimate", "lower", "upper"])
    return [score._replace(quantity=prefix + score.quantity) for score in scores("impact", table, wanted)]


def imputed_score(fit: Any, table: pd.DataFrame) -> Score:
    errors = fit.imputed.estimate - table.set_index(["origin", "destination"]).flow[fit.imputed.index]
    return Score("imputed", "flows", errors.mean(), (errors.abs() <= 1.96 * fit.imputed.std_error).mean())


def error_scores(fit: Any, truth: pd.Series) -> Iterator[Score]:
    table, reach = fit.error_params, 1.96 * fit.error_params.std_error
    return scores("errors", table.assign(lower=table.estimate - reach, upper=table.estimate + reach), truth)


def risk_score(fit: Any, means: Any) -> Score:
    risk = fit.relative_risk(baseline=1)
    return Score(
        "risk", "zones", (risk.estimate - means).mean(), ((risk.lower <= means) & (means <= risk.upper)).mean()
    )
