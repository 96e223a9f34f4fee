"""Panels of flows: python -m benchmarks.panels {placebo,coverage} [FOLDER].

placebo   adds a smooth random walk of the zones to each real migration panel
coverage  fits simulated panels of 50 zones and 8 periods
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from joblib import Parallel, delayed

import pysal_flowcount as fc

from .report import command, placebo_row, print_setting, publish

MIGRATION = ("japan_panel", "netherlands_panel", "us_states_panel")
SIZES = "log(o_population) + log(d_population)"
SIMULATED = {
    "Gaussian": ("gaussian", {}),
    "Poisson, CRV3": ("poisson", {}),
    "Poisson, by pair": ("poisson", {"cov": "pair"}),
}


def read(folder: Path) -> tuple[pd.DataFrame, gpd.GeoDataFrame, pd.DataFrame]:
    """The flows by year, the zones' shapes, and their columns by year."""
    return (
        pd.read_csv(folder / "flows.csv.gz", dtype={"origin": str, "destination": str}),
        gpd.read_file(folder / "zones.gpkg").set_index("id")[["geometry"]],
        pd.read_csv(folder / "attributes.csv", dtype={"id": str}),
    )


def load(folder: Path, **options: Any) -> fc.FlowPanel:
    table, zones, attributes = read(folder)
    return fc.FlowPanel(table, zones, period="year", attributes=attributes, value="flow", **options)


def placebo(folder: Path, draws: int) -> Iterator[pd.DataFrame]:
    for name in MIGRATION:
        panel, rows = load(folder / name), []
        for model, response, options, smoothness in (
            ("Gaussian", "log1p(flow)", {}, 0.9),
            ("Poisson, by pair", "flow", {"family": "poisson", "cov": "pair"}, 0.9),
            ("Poisson, CRV3", "flow", {"family": "poisson"}, 0.9),
            ("Poisson, CRV3, walk not smooth", "flow", {"family": "poisson"}, 0.0),
        ):
            fit = fc.panel_gravity(f"{response} ~ {SIZES}", panel, progress=False, **options)
            rows.append({"data": name, "model": model, **placebo_row(fit, draws, smoothness)})
        yield pd.DataFrame(rows)


def _one_sample(seed: int, models: list[str]) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    rows = []
    for model in models:
        family, options = SIMULATED[model]
        made = fc.simulate.panel_gravity(50, 8, family=family, seed=seed)
        fit = fc.panel_gravity(made.formula, made.data, made.w, family=family, progress=False, **options)
        ends = fit.conf_int()
        covered = (ends.lower <= made.params) & (made.params <= ends.upper)
        rows.append({"model": model, "converged": fit.converged, "warns": fit.diagnostics().failed.any(), **covered})
    return rows


def coverage(samples: int, models: list[str]) -> pd.DataFrame:
    found = pd.DataFrame(
        [row for rows in Parallel(-1)(delayed(_one_sample)(seed, models) for seed in range(samples)) for row in rows]
    )
    return found.set_index("model").astype(float).groupby("model").mean().reset_index().assign(samples=samples)


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("study", choices=["placebo", "coverage"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--draws", type=int, help="100 for the placebo, and 300 for the coverage")
    options = parser.parse_args()
    print_setting()
    warnings.simplefilter("ignore")
    parts = (
        placebo(options.folder, options.draws or 100)
        if options.study == "placebo"
        else [coverage(options.draws or 300, list(SIMULATED))]
    )
    publish(f"panel_{options.study}", parts, options.output)


if __name__ == "__main__":
    main()
