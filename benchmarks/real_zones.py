"""The placebo on real zones and cells: python -m benchmarks.real_zones FOLDER [--draws N]."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

import pysal_flowcount as fc

from .report import print_setting, print_table, rejected
from .speed.samples import queen


def _fits(folder: Path) -> Iterator[tuple[str, str, Any]]:
    counties = gpd.read_file(folder / "firm_births" / "zones.gpkg").set_index("id")
    formula = "subirths ~ log(pop) + msemp + uer + pedbs"
    yield "Firm births", "Negative binomial", fc.count_lag(formula, counties, family="negbin")
    yield "", "Poisson, correlated", fc.count_lag(formula, counties, errors="correlated", progress=False)
    cells = pd.read_csv(folder / "sibuyan" / "cells.csv")
    formula, links = "land_use ~ pop_density + elevation + slope + dist_road + dist_sea", queen(cells.row, cells.col)
    yield "Sibuyan", "Ordinary logit", fc.esf_logit(formula, cells, links, max_vectors=0)
    yield "", "Filtered logit", fc.esf_logit(formula, cells, links, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds firm_births/zones.gpkg and sibuyan/cells.csv")
    parser.add_argument("--draws", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fc.FlowcountWarning)
    print_setting()
    rows = (
        [data, model, "yes" if fit.diagnostics().failed.any() else "no", rejected(fit, options.draws, 0.9)]
        for data, model, fit in _fits(options.folder)
    )
    print_table(["Data", "Model", "Fails a check", "Rejected, %"], rows)


if __name__ == "__main__":
    main()
