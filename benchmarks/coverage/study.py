"""Running the draws through joblib, and summing them up."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from .designs import DESIGNS, Options

HEADINGS = [
    "World",
    "Estimator",
    "Zones",
    "Bias",
    "RMSE",
    "Parameters covered, %",
    "Impacts covered, %",
    "Not converged",
]


def named(options: Options) -> str:
    return ", ".join(f"`{name}={value!r}`".replace("'", '"') for name, value in options.items()) or "default"


def _one_draw(world: str, size: int, seed: int) -> list[tuple[Any, ...]]:
    design = DESIGNS[world]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        outcomes = zip(design.estimators, design.draw(size, seed, design.estimators), strict=True)
        return [
            (named(options), size, *score, converged) for options, (converged, found) in outcomes for score in found
        ]


def run(world: str, draws: int, n_jobs: int | None) -> pd.DataFrame:
    """Bias, RMSE and coverage of every quantity. Draw i has seed i, so the result does not depend on `n_jobs`."""
    found = Parallel(n_jobs)(
        delayed(_one_draw)(world, size, seed) for size in DESIGNS[world].sizes for seed in range(draws)
    )
    keys = ["estimator", "size", "kind", "quantity"]
    table = pd.DataFrame([row for draw in found for row in draw], columns=[*keys, "error", "covered", "converged"])
    return table.groupby(keys, sort=False).agg(
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.square(errors).mean())),
        coverage=("covered", "mean"),
        unconverged=("converged", lambda converged: int((~converged).sum())),
    )


def _span(table: pd.DataFrame, kind: str) -> str:
    shares = 100 * table.coverage[table.kind == kind]
    return "–".join(dict.fromkeys(f"{end:.1f}" for end in (shares.min(), shares.max()))) if len(shares) else ""


def summary_rows(world: str, results: pd.DataFrame) -> Iterator[list[str]]:
    """A row per estimator, with the small size and the large one in each cell."""
    design = DESIGNS[world]
    for at, (estimator, both) in enumerate(results.reset_index().groupby("estimator", sort=False)):
        cells = []
        for size, table in both.groupby("size"):
            focus = table[table.quantity == design.focus].iloc[0]
            others = [f"{kind} {span}" for kind in ("errors", "imputed", "risk") if (span := _span(table, kind))]
            covered = _span(table, "parameter") + (f" ({', '.join(others)})" if others else "")
            cells.append(
                [
                    f"{size:,}",
                    f"{focus.bias:+.3f}",
                    f"{focus.rmse:.3f}",
                    covered,
                    _span(table, "impact"),
                    str(focus.unconverged),
                ]
            )
        title = f"{world} (`{design.focus}`)" if at == 0 else ""
        yield [title, str(estimator), *("<br>".join(pair) if any(pair) else "" for pair in zip(*cells, strict=True))]
