"""Three properties of a gravity model's predictions, over seeded combinations of its options."""

import warnings

import numpy as np
import pytest

import pysal_flowcount as fc

from .regions import dense_weights, graph, long_table, region

N = 12
FAMILIES = [
    {"family": "gaussian"},
    {"family": "gaussian", "model": "error"},
    {"family": "gaussian", "errors": "correlated"},
    {"family": "gaussian", "errors": "correlated", "model": "error"},
    {"family": "poisson"},
    {"family": "negbin"},
    {"family": "poisson", "errors": "correlated", "unit": 1},
    {"family": "poisson", "errors": "correlated", "unit": 1, "model": "error"},
]
SIDES = {"origin": "destination", "destination": "origin"}


class Case:
    """Seed i takes the family i mod 8, and its other options at random."""

    def __init__(self, seed):
        rng, self.zones = np.random.default_rng(seed), region(N, seed)

        def pick(*choices):
            return choices[rng.integers(len(choices))]

        self.options = FAMILIES[seed % len(FAMILIES)] | {
            "lags": pick("none", "none", "origin", "destination", "separable"),
            "constraint": pick(None, "origin", "destination", "both"),
            "durbin": pick(None, True),
        }
        self.is_count, self.exposure = self.options["family"] != "gaussian", pick(None, "{o}size", "{d}size")
        self.w = graph(dense_weights(self.zones, pick("queen", "directed")), self.zones.index)
        cost, (a, b) = rng.uniform(1, 9, (N, N)), self.zones[["a", "b"]].to_numpy().T
        noise = rng.normal(0, 0.3, (N, N)) + rng.normal(0, 0.3, (N, 1)) + rng.normal(0, 0.3, N)
        flow = rng.poisson(np.exp(5 + 0.4 * a[:, None] + 0.3 * b - np.log(cost) + noise)).astype(float)
        gaps = pick(np.zeros((N, N), dtype=bool), np.eye(N, dtype=bool), rng.random((N, N)) < 0.1)
        self.lacking = gaps & (self.options["lags"] == "none") & (rng.random() < 0.7)
        self.table = long_table(
            self.zones, flow=np.where(gaps, np.nan, flow), cost=np.where(self.lacking, np.nan, cost)
        )

    def fit(self, turned=False):
        o, d = ("d_", "o_") if turned else ("o_", "d_")
        options = {name: SIDES.get(value, value) if turned else value for name, value in self.options.items()}
        if self.is_count and self.exposure:
            options["exposure"] = self.exposure.format(o=o, d=d)
        flows = fc.Flows(self.table.rename(columns=SIDES if turned else {}), self.zones)
        response = "flow" if self.is_count else "log1p(flow)"
        with warnings.catch_warnings(
            action="ignore", category=fc.FlowcountWarning
        ):  # predict may not warn, but a fit may
            return fc.gravity(f"{response} ~ {o}a + scale({d}b) + log(cost)", flows, self.w, **options)


@pytest.mark.parametrize("seed", range(48))
def test_predictions(seed):
    case = Case(seed)
    fit, zones, table = case.fit(), case.zones, case.table
    shuffled, costs = table.sample(frac=1, random_state=0), table.drop(columns="flow").dropna()
    forms = [
        zones.iloc[::-1],
        zones.reset_index().drop(columns="geometry"),
        shuffled,
        costs.iloc[::3],
        costs.set_index(["origin", "destination"]),
        fc.Flows(shuffled, zones.iloc[::-1]),
    ]
    for options in ({}, {"keep_margins": False}, {"conditional": False}):
        base = fit.predict(**options)
        assert np.isfinite(base).tolist() == (~case.lacking).ravel().tolist()
        for new in forms:
            assert fit.predict(new, **options).to_numpy() == pytest.approx(base, nan_ok=True)

    changed = table.drop(columns="flow").assign(cost=table.cost.fillna(3) * np.resize([1, 0.8, 1, 1, 1.1], N * N))
    found, turned = fit.predict(changed), case.fit(turned=True)
    assert np.isfinite(found).all()
    # Correlated counts are simulated, and the draws do not turn with the table.
    close = 0.03 if "unit" in case.options else 2e-4
    for ours, theirs in ((fit.predict(), turned.predict()), (found, turned.predict(changed.rename(columns=SIDES)))):
        assert ours.to_numpy() == pytest.approx(theirs.swaplevel().loc[ours.index], rel=close, nan_ok=True)
