"""Linear models, impacts and local statistics against frozen output of spatialreg and spdep."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import spreg

import pysal_flowcount as fc

from ..oracles import islands_expected
from ..regions import graph

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "spatialreg.json").read_text())
IDS = pd.Index(REFERENCE["ids"])
pytestmark = pytest.mark.parametrize("kind", ["nearest", "islands"])


def case(kind):
    expected = REFERENCE[kind]
    return (
        expected,
        pd.DataFrame(expected["data"], IDS).sample(frac=1, random_state=2),
        graph(np.array(expected["links"]), IDS),
    )


def fit_of(kind, model):
    expected, data, w = case(kind)
    with islands_expected(kind):
        return expected, fc.linear("y ~ a + b", data, w, model=model)


@pytest.mark.parametrize("model", ["ols", "lag", "error", "durbin"])
def test_estimates(kind, model):
    expected, fit = fit_of(kind, model)
    assert fit.params.tolist() == pytest.approx(expected[model]["params"], abs=1e-6)
    assert fit.std_errors.tolist() == pytest.approx(expected[model]["errors"], rel=1e-5)
    assert [fit.logll, fit.aic, fit.bic] == pytest.approx([expected[model][name] for name in ("logll", "aic", "bic")])


def test_tests_on_least_squares_residuals(kind):
    expected, fit = fit_of(kind, "ols")
    found = fit.diagnostics()
    assert found["statistic"].iloc[1:].tolist() == pytest.approx(expected["multipliers"])
    if kind == "nearest":  # with islands, spdep shrinks n and spreg does not
        assert found.loc["moran", "z"] == pytest.approx(expected["residual_moran_z"])


def test_tests_after_a_spatial_fit(kind):
    expected, ols = fit_of(kind, "ols")
    found = {model: fit_of(kind, model)[1].diagnostics()["statistic"] for model in ("lag", "durbin", "error")}
    assert [found[model]["lm_error"] for model in ("lag", "durbin")] == pytest.approx(expected["residual_lm"], rel=1e-4)
    assert [found[model]["lr_spatial"] for model in ("lag", "error")] == pytest.approx(expected["lr"])
    assert "{:.4f} (adjusted {:.4f})".format(*expected["r2"]) in ols.summary


def test_impacts(kind):
    expected, data, w = case(kind)
    ordered, w = data.loc[w.unique_ids], w.transform("r")
    for model in ("lag", "durbin") if kind == "nearest" else ("lag",):
        native = spreg.ML_Lag(
            ordered[["y"]], ordered[["a", "b"]], w, slx_lags=int(model == "durbin"), spat_impacts=None
        )
        for table in (fit_of(kind, model)[1].impacts(seed=0), fc.impacts(native, w, seed=0)):
            for effect, values in expected["impacts"][model].items():
                assert table.xs(effect, level="effect")["estimate"].tolist() == pytest.approx(
                    np.ravel(values), abs=1e-5
                )


def test_global_statistics(kind):
    expected, data, w = case(kind)
    for name, row in fc.autocorrelation(data.y, w).iterrows():
        assert row[["statistic", "expected", "z"]].tolist() == pytest.approx(expected[name])


@pytest.mark.parametrize("statistic", ["moran", "geary", "getis", "losh"])
def test_local_statistics(kind, statistic):
    expected, data, w = case(kind)
    found, linked = fc.clusters(data.y, w, statistic=statistic, seed=0), np.array(expected["links"]).any(axis=1)
    assert found.index.equals(data.index)
    found, values = found.loc[IDS], np.array(expected[f"local_{statistic}"], dtype=float)
    # spdep scales local Geary by the variance with n - 1; esda and this package use n.
    values = values if statistic == "losh" else values[linked] * (60 / 59 if statistic == "geary" else 1)
    assert found["statistic"][linked].to_numpy() == pytest.approx(values)
    assert (found["cluster"] == "Isolated").tolist() == found["p_value"].isna().tolist() == (~linked).tolist()
    if statistic == "losh":
        assert found["p_value"][linked].tolist() == pytest.approx(expected["losh_p"])
