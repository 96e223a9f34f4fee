"""Gravity models with correlated errors, beside the same call with independent ones."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pysal_flowcount as fc

from .harness import Row, beside, in_seconds, measure

GEORGIA = "commuters ~ log(o_population) + log(d_population) + log(distance)"
COUNTS = {"family": "poisson", "errors": "correlated"}


def simulated(zones: int, gaps: float = 0.0, **world: Any) -> tuple[Any, ...]:
    made = fc.simulate.gravity(zones, errors="correlated", seed=0, **world)
    hidden = np.random.default_rng(0).random(len(made.table)) < gaps
    table = made.table[["origin", "destination"]].assign(flow=made.table.flow.mask(hidden))
    return made.formula, table, made.data.zones


def georgia() -> tuple[Any, ...]:
    counties, commutes = fc.datasets.georgia_commuting()
    return GEORGIA, commutes, counties


def ours(formula: str, table: Any, zones: Any, **options: Any) -> None:
    fit = fc.gravity(formula, fc.Flows(table, zones, absent="zero"), progress=False, **options)
    assert fit.converged and np.isfinite(fit.std_errors).all()


def rows(data: Path | None) -> Iterator[Row]:
    correlated, peer = partial(ours, errors="correlated"), "independent errors"
    sample = partial(simulated, 2025)
    yield beside(
        "Correlated Gaussian gravity, 2,025 zones", measure(sample, correlated), peer, measure(sample, ours), 2
    )
    sample = partial(simulated, 102, 0.73)
    plain = measure(sample, ours)
    yield in_seconds("Gaussian gravity, 102 zones, 73% unobserved", plain, 10)
    yield beside("Correlated Gaussian gravity, 73% unobserved", measure(sample, correlated), peer, plain, 3)
    plain, peer = measure(georgia, partial(ours, family="negbin")), "independent negative binomial"
    given = measure(georgia, partial(ours, unit=7, **COUNTS))
    yield beside("Correlated Poisson gravity, Georgia, `unit=7`", given, peer, plain, 15)
    yield beside(
        'Correlated Poisson gravity, Georgia, `unit="auto"`', measure(georgia, partial(ours, **COUNTS)), peer, plain, 45
    )
