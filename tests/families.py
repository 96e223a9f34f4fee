"""One small region on which every family can be fitted through the same call."""

import numpy as np

import pysal_flowcount as fc

from .regions import dense_weights, graph, long_table, region, standardised

N = 45
FAMILIES = [
    "gravity",
    "gravity counts",
    "count_lag",
    "two-step",
    "additive",
    "simultaneous",
    "esf_logit",
    "linear",
    "durbin",
]


def make():
    rng, zones = np.random.default_rng(3), region(N, 3)
    w = standardised(dense_weights(zones, "queen"))
    smooth = np.linalg.solve(np.eye(N) - 0.4 * w, np.column_stack([zones.a, zones.b]))
    zones["flag"] = rng.random(N) < 0.5
    zones["y"] = rng.poisson(np.exp(3.5 + 0.4 * smooth[:, 0]))
    zones["other"] = 0.2 * w @ zones.y + 20 * zones.b + rng.normal(size=N)
    zones["cover"] = (np.column_stack([smooth, np.zeros(N)]) + rng.gumbel(size=(N, 3))).argmax(axis=1)
    cost = rng.normal(size=(N, N))
    flow = rng.poisson(np.exp(3 + 0.3 * smooth[:, [0]] + 0.2 * smooth[:, 1] - 0.4 * (cost + 0.3 * w @ cost)))
    return zones, long_table(zones, flow=flow, cost=cost), graph(dense_weights(zones, "queen"), zones.index)


def fit(family, zones, table, w=None, x="a", **options):
    """`x` is the name of the regressor under test."""
    term = f"`{x}`"
    if family.startswith("gravity"):
        kind = "poisson" if "counts" in family else "gaussian"
        return fc.gravity(f"flow ~ `o_{x}` + d_b + cost", fc.Flows(table, zones), w, family=kind, **options)
    if family in ("count_lag", "two-step", "additive"):
        return fc.count_lag(f"y ~ {term} + b", zones, w, method="ml" if family == "count_lag" else family, **options)
    if family == "simultaneous":
        w = fc.weights.default(zones) if w is None else w
        return fc.simultaneous(
            f"y ~ {term}", "other ~ b", zones, w.transform("r"), w.transform("r"), depth=2, **options
        )
    if family == "esf_logit":
        return fc.esf_logit(f"cover ~ {term} + b", zones, w, **options)
    return fc.linear(f"y ~ {term} + b", zones, w, model="lag" if family == "linear" else family, **options)
