"""Options that interact: constraints, exposure, Durbin terms, dropped zones and changed data."""

import numpy as np
import pytest

import pysal_flowcount as fc

from ..oracles import FlowCase, flow_effects_by_differences
from ..regions import dense_weights, long_table, region


@pytest.mark.parametrize("constraint", ["origin", "destination", "both"])
def test_the_debiased_likelihood_without_lags_is_on_the_scale_of_those_with_lags(constraint):
    case = FlowCase("queen", hidden="scattered")
    fit = case.fit("flow ~ cost", lags="none", constraint=constraint, debias=True)
    centring = [np.eye(11) - (constraint in (side, "both")) / 11 for side in ("destination", "origin")]
    gaps, count = np.isnan(case.y), 11 * 11 - np.isnan(case.y).sum() - (21 if constraint == "both" else 11)
    block = np.linalg.slogdet(np.kron(*centring)[np.ix_(gaps, gaps)])[1]
    assert fit.logll == pytest.approx(-count / 2 * (np.log(2 * np.pi * fit.sig2) + 1) - block / 2)


@pytest.mark.parametrize("kind", ["queen", "directed", "inverse"])
@pytest.mark.parametrize("scale", ["count", "elasticity"])
def test_additive_durbin_impacts_are_differences_of_predictions(kind, scale):
    case = FlowCase(kind, "poisson")
    fit = case.fit("flow ~ o_a + d_a + cost", method="additive", durbin=True, lags="origin+destination")
    expected = flow_effects_by_differences(fit, case.zones, "a", np.log if scale == "elasticity" else np.positive)
    assert fit.impacts(by_zone=True, scale=scale)["a"].to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_a_constrained_two_step_fit_predicts_its_totals_with_its_effects_held():
    case = FlowCase("queen", "poisson")
    fit = case.fit("flow ~ d_b + cost", method="two-step", constraint="origin", lags="destination")
    assert fit.predict(keep_margins=False).to_numpy() == pytest.approx(fit.predict().to_numpy())
    assert fit.predict(keep_margins=False).sum() == pytest.approx(case.y.sum())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("flow ~ log(d_size) + cost", {"exposure": "o_size"}, "'size' enters.*the exposure"),
        ("flow ~ o_kind + d_kind + cost:o_kind", {}, "every level"),
        ("flow ~ o_a + log(d_size / o_size)", {}, "mixes the two ends"),
        ("flow ~ cost", {"constraint": "both"}, "no such term"),
    ],
)
def test_impacts_say_what_they_hold_or_leave_out(formula, options, message):
    with pytest.warns(fc.InferenceWarning, match=message):
        FlowCase("queen", "poisson").fit(formula, lags="none", **options).impacts(draws=5)


def test_a_change_that_the_model_cannot_see_is_reported():
    case = FlowCase("queen", "poisson")
    fit = case.fit(exposure="o_size", lags="none")
    for new in (case.zones.assign(d_b=1.0), case.table.assign(time=1.0)):
        with pytest.warns(fc.DataWarning, match="does not read"):
            fit.predict(new)
    for new, message in [
        (case.table.assign(o_size=2.0), "only pair variables"),
        (case.table.assign(cost="1,5"), "must be numbers"),
        (fc.Flows(case.table.assign(d_b=0.0), case.zones), "the two differ"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            fit.predict(new)
    with pytest.warns(fc.InferenceWarning, match="afresh"):
        case.fit("flow ~ I(o_a - o_a.mean()) + cost", lags="none").predict(case.zones.assign(a=case.zones.a + 1))


def test_layers_with_the_same_ids_stay_ambiguous_after_dropping_a_zone():
    zones = region(8)
    ends = zones.assign(a=zones.a.mask(zones.index == zones.index[0]) + 1)
    flows = fc.Flows(long_table(zones, flow=np.random.default_rng(0).normal(size=64)), zones, destinations=ends)
    with pytest.warns(fc.DataWarning):
        fit = fc.gravity("flow ~ o_a + d_a", flows, lags="none", missing="drop")
    with pytest.raises(fc.InputError, match="unclear which one"):
        fit.predict(ends)


def test_effects_outside_the_multiplier_do_not_nest_terms_that_it_spreads():
    case = FlowCase("queen", "poisson")
    options = {"w": dense_weights(case.zones, "queen"), "family": "poisson", "lags": "destination"}
    for standardize in (True, False):
        free = fc.gravity("flow ~ o_a + cost", case.flows, standardize=standardize, **options)
        held = fc.gravity("flow ~ cost", case.flows, standardize=standardize, constraint="origin", **options)
        assert fc.compare(free, held)["lr"].notna().any() == standardize


def test_a_logged_response_in_a_count_model_is_flagged():
    with pytest.warns(fc.InferenceWarning, match="is a logarithm"):
        FlowCase("queen", "poisson").fit("log1p(flow) ~ cost", lags="none")
