"""How often a scenario's 95% intervals hold the true change: python -m benchmarks.coverage.scenarios.

The flows are simulated on 36 zones. x rises by 0.5 in six zones, and the flows among those get 30% shorter; or the last
zone is left out of the fit, and then added. The true change is that in the means, with each pair's own error held.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pysal_flowcount as fc

from ..report import command, print_setting, publish

ZONES, BETA, RHO = 36, (4.0, 0.5, 0.4, -0.6), (0.3, 0.2, -0.1)
CORRELATED = {"errors": "correlated", "model": "error"}
# How the flows are simulated, and what the fit adds to that.
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Gaussian logs, lag": ({}, {}),
    "Gaussian logs, error, correlated": (CORRELATED, {}),
    "Poisson, lag": ({"family": "poisson"}, {}),
    "Poisson, doubly constrained": ({"family": "poisson", "rho": (0, 0, 0)}, {"lags": "none", "constraint": "both"}),
    "Poisson, error, correlated": (CORRELATED | {"family": "poisson"}, {"unit": 1}),
}


def _trend(x: pd.Series, distance: pd.DataFrame, w: np.ndarray, rho: Any) -> np.ndarray:
    terms = (
        BETA[0] + np.add.outer(BETA[1] * x.to_numpy(), BETA[2] * x.to_numpy()) + BETA[3] * np.log(distance.to_numpy())
    )
    trend = terms
    for _ in range(60):
        trend = terms + rho[0] * w @ trend + rho[1] * trend @ w.T + rho[2] * w @ trend @ w.T
    return trend


def _covered(found: fc.Scenario, change: pd.DataFrame) -> dict[str, float]:
    """Of the pairs and the zones that the scenario moves."""
    zones, total = found.zones, found.totals.loc[["total"]]
    rows = {
        "pairs": (found.flows[["lower", "upper"]], change.stack()),
        "zones": (zones[["outflow_lower", "outflow_upper"]], change.sum(axis=1)),
        "total": (total[["lower", "upper"]], pd.Series({"total": change.sum(axis=None)})),
    }
    shares = {}
    for name, (ends, truth) in rows.items():
        (low, high), truth = ends.to_numpy().T, truth[ends.index].to_numpy()
        wide = high - low > 1e-6 * np.abs(change).max(axis=None)
        shares[name] = ((low <= truth) & (truth <= high))[wide].mean() if wide.any() else np.nan
    return shares


def _one_sample(case: str, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    law, extra = CASES[case]
    made = fc.simulate.gravity(ZONES, beta=BETA, seed=seed, **{"rho": RHO} | law)
    zones, distance, matrix = made.data.zones, made.data.matrix("distance"), made.data.matrix()
    w = made.w.toarray() / made.w.sum(axis=1)[:, None]
    rho = (0, 0, 0) if "model" in law else law.get("rho", RHO)
    options, logged = {name: value for name, value in law.items() if name != "rho"} | extra, "family" not in law
    formula, matrix = ("log(flow)" + made.formula[4:], np.exp(matrix)) if logged else (made.formula, matrix)
    before = _trend(zones.x, distance, w, rho)
    today = matrix if logged else 0 * matrix + np.exp(before)
    if "mean" in made.table:
        today = made.table.pivot(index="origin", columns="destination", values="mean").loc[zones.index, zones.index]

    chosen = zones.index.isin(zones.index[:6])
    x, shorter = zones.x + 0.5 * chosen, distance * np.where(np.outer(chosen, chosen), 0.7, 1)
    after = today * np.exp(_trend(x, shorter, w, rho) - before)
    for _ in range(300 if "constraint" in options else 0):
        after = after.mul(today.sum(axis=1) / after.sum(axis=1), axis=0)
        after = after * today.sum() / after.sum()
    fit = fc.gravity(formula, fc.Flows.from_matrix(matrix, zones), **options)
    found = fit.scenario([zones.assign(x=x), shorter.stack().rename("distance").reset_index()], draws=400, seed=seed)
    rows = [{"case": case, "change": "terms", **_covered(found, after - today)}]
    if "model" in law:  # in a lag model, the simulated table would already hold the new zone's spillover
        last = zones.index[-1]
        fit = fc.gravity(formula, fc.Flows.from_matrix(matrix.iloc[:-1, :-1], zones.iloc[:-1]), **options)
        added = today.where((today.index == last)[:, None] | (today.columns == last), 0.0)
        rows.append({"case": case, "change": "new zone", **_covered(fit.scenario(zones, draws=400, seed=seed), added)})
    return rows


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()
    print_setting()
    jobs = (delayed(_one_sample)(case, seed) for case in CASES for seed in range(arguments.samples))
    found = pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])
    table = found.groupby(["change", "case"], sort=False).mean().reset_index().assign(samples=arguments.samples)
    publish("scenario_coverage", [table], arguments.output)


if __name__ == "__main__":
    main()
