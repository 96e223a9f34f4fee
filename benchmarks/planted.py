"""Effects planted in real flows, and what each model makes of them: python -m benchmarks.planted FOLDER [TABLE ...].

A smooth random zone variable z is given an effect on the flows from each origin, own * z + lagged * W z. It is added
to the logs, and counts are thinned: each trip is kept with a chance that is proportional to its exponential. The true
total impact is then own + lagged, and the network's is lagged * (n - 1) / n.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysal_flowcount as fc

from .real_flows import COUNTS, ERROR_MODEL, TERMS, Table, fit_quietly, load
from .report import command, print_setting, publish

MODELS = {"lag": {}, "error, durbin": ERROR_MODEL}
# For each response, own and lagged.
EFFECTS = {"logs": [(0.5, 0.0), (0.5, 0.4)], "counts": [(0.4, 0.0), (0.4, 0.3)]}


def _weights(table: Table) -> np.ndarray:
    graph, ids = fc.weights.default(table.zones).transform("r"), table.zones.index
    return pd.DataFrame(graph.sparse.toarray(), graph.unique_ids, graph.unique_ids).loc[ids, ids].to_numpy()


def planted(matrix: pd.DataFrame, signal: np.ndarray, response: str, rng: np.random.Generator) -> pd.DataFrame:
    if response == "logs":
        return np.log1p(matrix) + signal[:, None]
    kept = rng.binomial(matrix.fillna(0).round().astype(int), np.exp(signal - signal.max())[:, None])
    return 0 * matrix + kept


def _one_draw(table: Table, w: np.ndarray, response: str, options: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    rng, size, rows = np.random.default_rng(seed), len(w), []
    for own, lagged in EFFECTS[response]:
        z = np.linalg.solve(np.eye(size) - 0.9 * w, rng.normal(size=size))
        z = (z - z.mean()) / z.std()
        matrix = planted(table.matrix, own * z + lagged * w @ z, response, rng)
        flows = fc.Flows.from_matrix(matrix, table.zones.assign(z=z))
        truth = pd.Series({"total": own + lagged, "network": lagged * (size - 1) / size})
        for name, model in MODELS.items():
            fit = fit_quietly(f"flow ~ {table.terms} + o_z", flows, seed=seed, **options, **model)
            found = fit.impacts(terms="z", scale="elasticity", intervals="delta").loc["z"].loc[truth.index]
            covered = ((found.lower <= truth) & (truth <= found.upper)).add_suffix("_covered")
            rows.append(
                {"true_spillover": lagged, "true_total": own + lagged, "model": name, "total": found.estimate["total"]}
                | dict(covered)
                | {"network_significant": found.p_value["network"] < 0.05, "converged": fit.converged}
            )
    return rows


def study(name: str, table: Table, response: str, draws: int) -> pd.DataFrame:
    """Counts keep the unit that the untouched table chooses."""
    options: dict[str, Any] = {"errors": "correlated"}
    if response == "counts":
        untouched = fc.Flows.from_matrix(table.matrix, table.zones)
        options = COUNTS | {"unit": fit_quietly(f"flow ~ {table.terms}", untouched, **COUNTS, **ERROR_MODEL).unit}
    w = _weights(table)
    found = Parallel(-1)(delayed(_one_draw)(table, w, response, options, seed) for seed in range(draws))
    groups = pd.DataFrame([row for rows in found for row in rows]).groupby(["true_spillover", "true_total", "model"])
    means = groups.mean().assign(total_error=groups.total.sem(), draws=draws).reset_index()
    means.insert(0, "data", f"{name}, {response}")
    return means


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("folder", type=Path, help="as for benchmarks.real_flows")
    parser.add_argument("tables", nargs="*", default=list(TERMS)[:4])
    parser.add_argument("--draws", type=int, default=40)
    options = parser.parse_args()
    print_setting()
    tables = {name: load(options.folder, name) for name in options.tables}
    parts = (study(name, table, response, options.draws) for response in EFFECTS for name, table in tables.items())
    publish("planted", parts, options.output)


if __name__ == "__main__":
    main()
