"""Impacts, predictions and diagnostics of gravity models."""

import esda
import numpy as np
import pandas as pd
import pytest
from libpysal.weights import full2W

import pysal_flowcount as fc

from ..oracles import FlowCase, flow_effects_by_differences, operator
from ..regions import WEIGHTS

RICH = "flow ~ o_a + d_a + d_b + cost + intra + intra:o_a + o_a:cost + o_a:d_b"


def assert_matches_differences(fit, expected, term, **options):
    assert fit.impacts(by_zone=True, **options)[term].to_numpy() == pytest.approx(
        expected, rel=1e-5, abs=1e-6 * abs(expected).max()
    )
    table = fit.impacts(intervals="delta", **options).loc[term]
    assert list(table.index) == ["origin", "destination", "intra", "network", "total"]
    assert table["estimate"].to_numpy() == pytest.approx(
        expected.mean(axis=0), rel=1e-5, abs=1e-6 * abs(expected).max()
    )


@pytest.mark.parametrize("lags", ["all", "separable", "none"])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_gaussian_impacts_are_differences_of_predictions(kind, lags):
    case = FlowCase(kind)
    fit = case.fit(RICH, lags=lags, durbin=["a"])
    assert_matches_differences(fit, flow_effects_by_differences(fit, case.zones, "a"), "a")


@pytest.mark.parametrize("scale", ["count", "elasticity"])
@pytest.mark.parametrize("method", ["ml", "two-step", "additive"])
@pytest.mark.parametrize("kind", ["queen", "nearest"])
def test_count_impacts_are_differences_of_predictions(kind, method, scale):
    case = FlowCase(kind, "poisson")
    fit = case.fit("flow ~ o_a + d_a + d_b + cost + intra:o_a", method=method, lags="origin+destination")
    expected = flow_effects_by_differences(fit, case.zones, "a", np.log if scale == "elasticity" else pd.Series)
    assert_matches_differences(fit, expected, "a", scale=scale)


@pytest.mark.parametrize("keep_margins", [True, False])
@pytest.mark.parametrize("scale", ["count", "elasticity"])
@pytest.mark.parametrize(("constraint", "term"), [("origin", "d_b"), ("destination", "o_b")])
def test_impacts_under_a_constraint(constraint, term, scale, keep_margins):
    case = FlowCase("nearest", "poisson")
    fit = case.fit(f"flow ~ {term} + cost", constraint=constraint, durbin=True)
    change = np.log if scale == "elasticity" else pd.Series
    expected = flow_effects_by_differences(fit, case.zones, "b", change, keep_margins=keep_margins)
    assert_matches_differences(fit, expected, "b", scale=scale, keep_margins=keep_margins)


@pytest.mark.parametrize("family", ["gaussian", "negbin"])
def test_draws_and_the_delta_method_agree_in_a_large_sample(family):
    case = FlowCase("queen", family, n=40)
    fit = case.fit("flow ~ log(o_size) + log(d_size) + o_a + d_b + cost")
    drawn, delta = fit.impacts(seed=0), fit.impacts(intervals="delta")
    assert drawn.attrs["intervals"] == "1000 draws" and "log(size)" in drawn.index
    assert drawn["std_error"].to_numpy() == pytest.approx(delta["std_error"].to_numpy(), rel=0.12)
    assert ((drawn["p_value"] < 0.05) == (drawn["lower"] * drawn["upper"] > 0)).all()
    pd.testing.assert_frame_equal(drawn, fc.impacts(fit, seed=0))


def test_a_variable_in_two_terms_is_flagged():
    with pytest.warns(fc.InferenceWarning, match="'a' enters"):
        FlowCase("queen").fit("flow ~ o_a + I(o_a**2) + cost").impacts(draws=10)


def test_predictions_for_changed_zones_costs_and_flows():
    case = FlowCase("queen")
    fit = case.fit("flow ~ scale(o_a) + d_kind + cost + log(distance)")
    inverse = np.linalg.inv(operator(case.lags, fit.rho))
    grown = case.zones.assign(a=case.zones.a + np.eye(11)[3])
    by_zone = inverse @ np.repeat(np.eye(11)[3], 11) * fit.params["scale(o_a)"] / case.zones.a.std()
    by_cost = inverse[:, 5] * fit.params["cost"]
    dearer = case.table.assign(cost=case.cost + np.eye(121)[5])
    changes = [
        (grown.sample(frac=1, random_state=0), by_zone),
        (dearer.iloc[[5]], by_cost),
        (fc.Flows(dearer, grown.iloc[::-1]), by_zone + by_cost),
        (case.zones.assign(kind="town"), (fit.predict(case.zones.assign(kind="town")) - fit.predict()).to_numpy()),
    ]
    for new, expected in changes:
        assert (fit.predict(new) - fit.predict()).to_numpy() == pytest.approx(expected, abs=1e-10)
    for new, message in [
        (grown.iloc[1:], "do not match"),
        (grown.assign(kind="farm"), "categories"),
        (3, "new must be"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            fit.predict(new)


@pytest.mark.parametrize("hidden", [None, "scattered"])
def test_residual_moran_is_esdas_on_the_kronecker_weights(hidden):
    case = FlowCase("directed", hidden=hidden)
    fit, seen = case.fit(lags="none"), ~np.isnan(case.y)
    for name, lag in zip(("origin", "destination", "cross"), case.lags, strict=True):
        weights = full2W(lag[np.ix_(seen, seen)], silence_warnings=True)
        expected = esda.Moran(fit.residuals.dropna(), weights, transformation="O", permutations=0)
        found = fit.diagnostics().loc[f"moran_{name}"]
        assert found[["statistic", "expected", "z"]].tolist() == pytest.approx(
            [expected.I, expected.EI, expected.z_rand]
        )


def test_the_nine_restrictions_are_ranked_and_tested():
    case = FlowCase("queen")
    fits = {lags: case.fit(lags=lags) for lags in fc.LAGS}
    table = fc.compare(*fits.values())
    assert set(table.index) == set(fc.LAGS) and table["aic"].is_monotonic_increasing
    assert (table["against"].drop("all") == "all").all()
    assert table.loc["separable", ["lr", "df"]].tolist() == pytest.approx(
        [2 * (fits["all"].logll - fits["separable"].logll), 1]
    )
    assert table.loc["none", ["aic", "bic"]].tolist() == pytest.approx([fits["none"].aic, fits["none"].bic])
    for small, large, nested in [
        ("origin", "separable", True),
        ("origin=destination", "separable", False),
        ("cross", "origin+destination", False),
        ("origin=destination", "origin+destination", True),
    ]:
        assert pd.notna(fc.compare(fits[small], fits[large]).loc[small, "lr"]) == nested


def test_other_terms_or_weights_are_not_nested():
    case = FlowCase("queen")
    large = case.fit()
    other_weights = fc.gravity(case.formula, case.flows, FlowCase("nearest").graph, lags="origin")
    for small in (case.fit("flow ~ o_b", lags="none"), other_weights):
        assert fc.compare(small, large)["lr"].isna().all()
    with pytest.raises(fc.InputError, match="responses or samples differ"):
        fc.compare(large, case.fit("exp(flow) ~ cost"))


def test_frame_totals():
    case = FlowCase("queen", "poisson")
    frame, y = case.fit().to_frame(), case.y.reshape(11, 11) * (1 - np.eye(11))
    assert frame["outflow"].tolist() == y.sum(axis=1).tolist()
    assert frame["net"].tolist() == (y.sum(axis=0) - y.sum(axis=1)).tolist()
