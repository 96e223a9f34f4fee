"""The placebo on real zones and cells: python -m benchmarks.real_zones FOLDER [--draws N]."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

import pysal_flowcount as fc

from .report import command, placebo_row, print_setting, publish
from .speed.samples import queen


def _fits(folder: Path) -> Iterator[tuple[str, str, Any]]:
    counties = gpd.read_file(folder / "firm_births" / "zones.gpkg").set_index("id")
    formula = "subirths ~ log(pop) + msemp + uer + pedbs"
    yield "firm_births", "negbin, independent", fc.count_lag(formula, counties, family="negbin")
    yield "firm_births", "poisson, correlated", fc.count_lag(formula, counties, errors="correlated", progress=False)
    cells = pd.read_csv(folder / "sibuyan" / "cells.csv")
    formula, links = "land_use ~ pop_density + elevation + slope + dist_road + dist_sea", queen(cells.row, cells.col)
    yield "sibuyan", "logit, ordinary", fc.esf_logit(formula, cells, links, max_vectors=0)
    yield "sibuyan", "logit, filtered", fc.esf_logit(formula, cells, links, progress=False)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("folder", type=Path, help="holds firm_births/zones.gpkg and sibuyan/cells.csv")
    parser.add_argument("--draws", type=int, default=50)
    options = parser.parse_args()
    warnings.simplefilter("ignore", fc.FlowcountWarning)
    print_setting()
    rows = [
        {"data": data, "model": model, **placebo_row(fit, options.draws, 0.9)}
        for data, model, fit in _fits(options.folder)
    ]
    publish("placebo", [pd.DataFrame(rows)], options.output)


if __name__ == "__main__":
    main()
