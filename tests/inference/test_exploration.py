from itertools import permutations

import esda
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysal_flowcount as fc

from ..regions import dense_weights, graph, region, standardised


@pytest.fixture(scope="module")
def zones():
    zones = region(150)
    return zones.assign(y=np.sin(zones.centroid.x / 1.5e4) + 0.4 * zones.a)


@pytest.mark.parametrize("statistic", ["moran", "geary"])
def test_p_values_approach_the_full_enumeration(statistic):
    small = region(8)
    w, z = standardised(dense_weights(small, "directed")), small.a.to_numpy()
    found = fc.clusters(z, w, statistic=statistic, permutations=20_000, seed=0)["p_value"]
    for at in range(8):
        values = (z - z[at]) ** 2 if statistic == "geary" else z
        every = np.array(list(permutations(np.delete(values, at), 3))) @ w[at][w[at] > 0] - w[at] @ values
        assert found[at] == pytest.approx(min((every >= -1e-12).mean(), (every <= 1e-12).mean()), abs=0.012)


@pytest.mark.parametrize("statistic", ["moran", "geary", "getis", "losh"])
def test_seeded_results_ignore_order_and_names(zones, statistic):
    w = graph(dense_weights(zones, "directed"), zones.index)
    expected = fc.clusters(zones.y, w, statistic=statistic, seed=3)
    shuffled = zones.sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(
        shuffled.flowcount.clusters("y", w, statistic=statistic, seed=3), expected.loc[shuffled.index]
    )


def test_the_classes_mean_what_they_say(zones):
    w = standardised(dense_weights(zones, "queen"))
    z = (zones.y - zones.y.mean()).to_numpy()
    level = {True: "High", False: "Low"}
    quadrant = np.array([f"{level[own > 0]}-{level[lag > 0]}" for own, lag in zip(z, w @ z, strict=True)])
    moran, geary, getis = (fc.clusters(z, w, statistic=name, alpha=0.2, seed=0) for name in ("moran", "geary", "getis"))
    marked = moran["cluster"] != "Not significant"
    assert marked.sum() > 30 and (moran["cluster"][marked] == quadrant[marked]).all()
    assert {"High-High", "Low-Low", "Other Positive", "Negative"} <= set(geary["cluster"])
    for name in ("High-High", "Low-Low"):
        assert (quadrant[geary["cluster"] == name] == name).all()
    assert (geary["statistic"][geary["cluster"] == "Negative"] > 1).all()
    assert (getis["statistic"][getis["cluster"] == "Cold spot"] < 0).all()


def test_false_discovery_correction(zones):
    raw, adjusted = (zones.flowcount.clusters("y", seed=0, fdr=fdr) for fdr in (False, True))
    assert adjusted["p_value"].to_numpy() == pytest.approx(stats.false_discovery_control(raw["p_value"]))
    assert (adjusted["cluster"] == "Not significant").sum() > (raw["cluster"] == "Not significant").sum()


def test_a_callers_w_is_not_standardised_in_place(zones):
    w = fc.weights.default(zones).to_W()
    found = fc.autocorrelation(zones.y, w)
    assert w.transform == "O"
    assert found.loc["moran", "statistic"] == pytest.approx(esda.Moran(zones.y, w, permutations=0).I)


@pytest.mark.parametrize("function", [fc.autocorrelation, fc.clusters, fc.plot.moran_scatter])
def test_bad_values_are_named(zones, function):
    w = fc.weights.default(zones)
    for values, message in [
        (zones.y.mask(zones.index == "zone 7"), "'y' is empty.*'zone 7'"),
        (zones.y * 0, "constant"),
        (zones.kind, "numbers"),
        (zones.y.to_numpy()[1:], "shape"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            function(values, w)
