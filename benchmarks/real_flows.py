"""Gravity models on real tables: python -m benchmarks.real_flows {placebo,hidden} FOLDER [TABLE ...]."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

import pysal_flowcount as fc

from .report import print_setting, print_table, rejected

_SIZES = "log(o_population) + log(d_population) + log(distance)"
TERMS = {
    "japan": _SIZES,
    "us_states": f"{_SIZES} + intra",
    "paris": "log(o_population) + log(d_nb_company) + log(distance) + intra",
    "leeds": "log(o_workers) + log(d_jobs) + log(distance) + intra",
    "new_york": f"{_SIZES} + intra",
    "georgia": _SIZES,
}
COUNTS = {"family": "poisson", "errors": "correlated"}


class Table(NamedTuple):
    zones: gpd.GeoDataFrame
    matrix: pd.DataFrame
    terms: str


def load(folder: Path, name: str) -> Table:
    if name == "georgia":
        zones, pairs = fc.datasets.georgia_commuting()
    else:
        zones = gpd.read_file(folder / name / "zones.gpkg").set_index("id")
        pairs = pd.read_csv(folder / name / "flows.csv", dtype={"origin": str, "destination": str})
        pairs = pairs[["origin", "destination", "flow"]]
    return Table(zones, fc.Flows(pairs, zones, absent="zero").matrix(), TERMS[name])


def _fit(formula: str, flows: fc.Flows, **options: Any) -> fc.GravityResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fc.gravity(formula, flows, progress=False, **options)


def placebo_rows(tables: dict[str, Table], draws: int, smoothness: float) -> Iterator[list[str]]:
    for name, table in tables.items():
        logged = "log1p(flow)" if (table.matrix == 0).any(axis=None) else "log(flow)"
        flows, cells = fc.Flows.from_matrix(table.matrix, table.zones), []
        for response, options in (
            (logged, {}),
            (logged, {"errors": "correlated"}),
            ("flow", {"family": "negbin"}),
            ("flow", COUNTS),
        ):
            fit = _fit(f"{response} ~ {table.terms}", flows, **options)
            cells.append(rejected(fit, draws, smoothness))
        yield [name, *cells]


def _hidden_scores(table: Table, seed: int) -> list[float]:
    full = table.matrix
    hidden = (np.random.default_rng(seed).random(full.shape) < 0.15) & ~np.eye(len(full), dtype=bool)
    flows, y = fc.Flows.from_matrix(full.mask(hidden), table.zones), full.to_numpy()[hidden]
    plain_terms = "log(distance) + intra" if "intra" in table.terms else "log(distance)"
    ours = _fit(f"flow ~ {table.terms}", flows, **COUNTS)
    plain = _fit(f"flow ~ {plain_terms}", flows, family="poisson", lags="none", constraint="both")
    means = [fit.fitted.to_numpy()[hidden.ravel()] for fit in (ours, plain)]
    deviances = [2 * special.kl_div(y, mean + 1e-9).mean() for mean in means]
    bounds = ours.imputed.loc[ours.fitted.index[hidden.ravel()]]
    covered = np.mean((bounds.lower <= y) & (y <= bounds.upper))
    return [ours.unit, *deviances, deviances[0] / deviances[1], means[0].sum() / y.sum(), 100 * covered]


def hidden_rows(tables: dict[str, Table], draws: int) -> Iterator[list[str]]:
    for name, table in tables.items():
        found = np.array(Parallel(-1)(delayed(_hidden_scores)(table, seed) for seed in range(draws)))
        unit, ours, plain, ratio, total, covered = found.T
        spans = [f"{each.mean():.2f} ({each.min():.2f}–{each.max():.2f})" for each in (ratio, total)]
        units = "–".join(dict.fromkeys(f"{end:.3g}" for end in (unit.min(), unit.max())))
        yield [name, units, f"{ours.mean():,.1f}", f"{plain.mean():,.1f}", *spans, f"{covered.mean():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["placebo", "hidden"])
    parser.add_argument("folder", type=Path, help="holds a folder for each table, with zones.gpkg and flows.csv")
    parser.add_argument("tables", nargs="*", help=f"some of {', '.join(TERMS)}")
    parser.add_argument("--draws", type=int, help="100 placebos, or 6 hidden sets")
    parser.add_argument("--smoothness", type=float, default=0.9)
    options = parser.parse_args()
    names = options.tables or list(TERMS)[: 4 if options.study == "placebo" else None]
    tables = {name: load(options.folder, name) for name in names}
    print_setting()
    if options.study == "placebo":
        headings = ["Table", "Gaussian", "Gaussian, correlated", "Negative binomial", "Poisson, correlated"]
        print_table(headings, placebo_rows(tables, options.draws or 100, options.smoothness))
    else:
        headings = ["Table", "Unit", "Deviance", "Doubly constrained", "Ratio", "Share of the total", "Covered, %"]
        print_table(headings, hidden_rows(tables, options.draws or 6))


if __name__ == "__main__":
    main()
