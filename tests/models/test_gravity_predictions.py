"""What-ifs on flows: new links, kept totals, blocks that cannot be joined, and changes that a model cannot use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families

import pysal_flowcount as fc

from ..oracles import flow_effects_by_differences
from ..regions import dense_weights, graph, long_table, region

N = 14
ZONES, RNG = region(N, 2), np.random.default_rng(2)
COST = RNG.uniform(1, 9, (N, N))
MEAN = np.exp(5 + 0.4 * ZONES.a.to_numpy()[:, None] + 0.3 * ZONES.b.to_numpy() - np.log(COST))
TABLE = long_table(ZONES, flow=RNG.poisson(MEAN * RNG.lognormal(0, 0.3, (N, N))).astype(float), cost=COST)
WITHIN = (TABLE.origin == TABLE.destination).to_numpy()
CORRELATED = {"errors": "correlated", "unit": 1}
pytestmark = pytest.mark.filterwarnings("ignore:With fewer than", "ignore:No flow within a zone")


def poisson(formula, table=TABLE, flows=None, **options):
    flows = fc.Flows(table, ZONES, absent="missing") if flows is None else flows
    return fc.gravity(formula, flows, **{"family": "poisson", "lags": "none"} | options)


@pytest.mark.parametrize("constraint", [None, "origin", "both"])
def test_a_new_link_in_correlated_counts_is_what_the_fit_would_have_imputed(constraint):
    gaps, options = np.arange(N * N) % 11 == 3, CORRELATED | {"constraint": constraint}
    lacking = poisson("flow ~ log(cost)", TABLE[~gaps], **options)
    knowing = poisson("flow ~ log(cost)", TABLE.assign(flow=TABLE.flow.mask(gaps)), **options)
    assert lacking.predict().isna().tolist() == gaps.tolist()
    assert lacking.predict().sum() == pytest.approx(TABLE.flow[~gaps].sum(), rel=2e-3)
    links = TABLE[gaps].drop(columns="flow")
    for conditional in (True, False):
        found = lacking.predict(links, keep_margins=False, conditional=conditional)
        assert found.to_numpy() == pytest.approx(knowing.predict(keep_margins=False, conditional=conditional), rel=0.02)
    if constraint:  # it draws on the origin's other flows
        totals = lacking.predict(links).groupby("origin").sum()
        assert totals.to_numpy() == pytest.approx(lacking.fitted.groupby("origin").sum())


def test_the_tables_own_distance_does_not_give_way_to_the_maps():
    fit = poisson("flow ~ log(distance)", TABLE.rename(columns={"cost": "distance"}))
    with pytest.raises(fc.InputError, match="took 'distance' from the flow table"):
        fit.predict(fc.Flows(TABLE, ZONES))
    fit, kilometres = poisson("flow ~ log(distance)"), fc.Flows(TABLE, ZONES).matrix("distance").to_numpy().ravel()
    with pytest.warns(fc.DataWarning, match="1,000 times the fitted one.*another unit"):
        fit.predict(fc.Flows(TABLE.assign(distance=1000 * kilometres), ZONES))


@pytest.mark.parametrize("options", [{}, {"lags": "origin"}, CORRELATED], ids=str)
@pytest.mark.parametrize("constraint", ["origin", "both"])
def test_kept_totals_cover_the_flows_within_zones_only_if_their_level_is_known(constraint, options):
    flows, change = fc.Flows(TABLE, ZONES, intrazonal="missing"), TABLE[~WITHIN].drop(columns="flow")
    change = change.assign(cost=change.cost * np.resize([0.5, 0.7, 0.9], len(change)))
    for total, covered in ((None, ~WITHIN), (3000, np.ones(N * N, dtype=bool))):
        fit = poisson("flow ~ log(cost)", flows=flows, constraint=constraint, intra_total=total, **options)
        after, before = (each[covered].groupby("origin").sum() for each in (fit.predict(change), fit.fitted))
        assert after.to_numpy() == pytest.approx(before)


def test_impacts_keep_the_same_totals_as_predictions():
    fit = poisson("flow ~ d_b + log(cost)", flows=fc.Flows(TABLE, ZONES, intrazonal="missing"), constraint="origin")
    expected = flow_effects_by_differences(fit, ZONES, "b", np.positive)
    assert fit.impacts(by_zone=True)["b"].to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-5)

    def raised(rows):
        return fit.predict(TABLE.iloc[rows].assign(cost=lambda each: each.cost * np.exp(1e-6))) - fit.fitted

    direct = np.mean([raised([at]).iloc[at] for at in range(N * N)]) / 1e-6
    assert fit.impacts(terms="log(cost)", intervals="delta").estimate.iloc[0] == pytest.approx(direct, rel=1e-4)


@pytest.mark.parametrize("response", ["flow", "I(flow / 1000)"])
def test_observed_and_fitted_totals_cover_the_same_pairs_in_the_same_units(response):
    gappy = TABLE.assign(flow=TABLE.flow.mask(WITHIN | (np.arange(N * N) % 5 == 0)))
    fit = poisson(f"{response} ~ log(cost)", gappy, constraint="both", intra_total=3333)
    frame = fit.to_frame()
    assert frame[["fitted_outflow", "fitted_inflow"]].to_numpy() == pytest.approx(frame[["outflow", "inflow"]])
    assert fit.fitted[WITHIN].sum() == pytest.approx(3333 if response == "flow" else 3.333)


def test_intra_total_needs_a_response_in_proportion_to_the_flows():
    with pytest.raises(fc.InputError, match="no multiple"):
        poisson("I(flow / o_size) ~ log(cost)", TABLE.assign(flow=TABLE.flow.mask(WITHIN)), intra_total=3333)


def blocks():
    first = ZONES.index[:6]
    return TABLE.origin.isin(first).to_numpy(), TABLE.destination.isin(first).to_numpy()


@pytest.mark.parametrize(
    "options", [{}, {"family": "gaussian"}, {"family": "negbin"}, CORRELATED, {"lags": "origin"}], ids=str
)
def test_no_flow_is_predicted_between_blocks_that_the_effects_cannot_join(options):
    inside = np.equal(*blocks())
    table = TABLE.assign(flow=TABLE.flow.where(inside))
    with pytest.warns(fc.DataWarning, match="blocks.*no prediction for 96 pair"):
        fit = poisson("flow ~ log(cost)", table, constraint="both", **options)
    changed = fit.predict(TABLE.iloc[:1].assign(cost=2.0).drop(columns="flow"))
    assert fit.imputed.isna().all(axis=None) and changed.notna().tolist() == fit.fitted.notna().tolist() == list(inside)
    assert poisson("flow ~ log(cost)", table, constraint="origin", **options).fitted.notna().all()


def test_one_positive_flow_joins_two_blocks_and_a_zero_does_not():
    start, end = blocks()
    table, bridge = TABLE.assign(flow=TABLE.flow.where(start == end)), np.flatnonzero(start & ~end)[0]
    table.loc[bridge, "flow"] = 7
    dummies = smf.glm("flow ~ np.log(cost) + origin + destination", table, family=families.Poisson()).fit()
    assert poisson("flow ~ log(cost)", table, constraint="both").fitted.to_numpy() == pytest.approx(
        dummies.predict(table)
    )
    table.loc[bridge, "flow"] = 0
    with pytest.warns(fc.FlowcountWarning) as caught:
        assert poisson("flow ~ log(cost)", table, constraint="both").imputed.estimate.isna().all()
    assert "blocks" in str(caught[0].message)


GROWN, CHEAPER = ZONES.assign(size=1.2 * ZONES["size"]), TABLE.assign(cost=TABLE.cost.mask(TABLE.index < 3, 1.0))


@pytest.mark.parametrize(
    ("formula", "options", "new", "message"),
    [
        ("flow ~ cost", {"constraint": "both"}, GROWN, "does not read 'size'.*scenario"),
        ("flow ~ cost", {"constraint": "both"}, fc.Flows(CHEAPER, GROWN), "does not read 'size'"),
        ("flow ~ cost", {"constraint": "origin"}, TABLE.assign(flow=2 * TABLE.flow), "does not read 'flow'"),
        ("flow ~ cost", {}, ZONES.set_geometry(ZONES.scale(2, 2, origin=(0, 0))), "does not read 'geometry'"),
        ("flow ~ cost", {}, GROWN, "does not read 'size'.*Change"),
        ("flow ~ o_size + cost", {"constraint": "origin"}, fc.Flows(CHEAPER, GROWN), "absorb terms in 'o_size'"),
        ("flow ~ o_size + cost", {"constraint": "origin", "family": "gaussian"}, GROWN, "absorb terms in 'o_size'"),
        ("flow ~ cost", {"constraint": "origin", "exposure": "o_size"}, GROWN, "cancels the change in 'the exposure'"),
        (
            "flow ~ cost",
            {"constraint": "both", "exposure": "o_size * d_size"},
            fc.Flows(CHEAPER, GROWN),
            "the exposure",
        ),
        ("flow ~ log(cost)", {"constraint": "both"}, TABLE.assign(cost=0.9 * TABLE.cost), "cancels the change in 'log"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fixed effects absorb .*left out")
def test_a_change_that_has_no_effect_says_so(formula, options, new, message):
    fit = poisson(formula, **options)
    with pytest.warns(fc.DataWarning, match=message):
        fit.predict(new)


def test_a_change_that_acts_is_silent_whatever_else_changed():
    assert poisson("flow ~ cost").predict(fc.Flows(CHEAPER, GROWN)).iloc[0] > poisson("flow ~ cost").fitted.iloc[0]
    fit = poisson("flow ~ cost", constraint="origin", exposure="o_size")
    assert fit.predict(GROWN, keep_margins=False).sum() == pytest.approx(1.2 * TABLE.flow.sum())


@pytest.mark.parametrize(
    ("formula", "options", "new"),
    [
        ("flow ~ I(cost / np.nanmedian(cost))", {}, CHEAPER),
        ("flow ~ I(o_size.rank()) + cost", {}, GROWN),
        ("flow ~ I((o_size * d_size).rank(pct=True)) + cost", {}, GROWN),
        ("flow ~ cost", {"exposure": "d_size / np.add.reduce(d_size)"}, GROWN),
    ],
)
def test_a_term_that_looks_at_other_rows_warns_only_when_its_inputs_change(formula, options, new):
    fit = poisson(formula, **options)
    assert fit.predict(fc.Flows(TABLE, ZONES)).to_numpy() == pytest.approx(fit.fitted)
    with pytest.warns(fc.InferenceWarning, match="depends on the other rows"):
        fit.predict(new)


def test_the_advice_on_an_infinite_cost_and_on_a_zero_exposure_works():
    cut = TABLE.index == 5
    table = TABLE.assign(cost=TABLE.cost.mask(cut, np.inf))
    with pytest.raises(
        fc.InputError, match=r"'cost' is infinite for 1 pair.*only for flows that are unobserved"
    ) as refusal:
        poisson("flow ~ log(cost)", table)
    assert "log1p" not in str(refusal.value)
    assert poisson("flow ~ log(cost)", table.assign(flow=table.flow.mask(cut))).n == N * N - 1
    with pytest.raises(fc.InputError, match=r"zero for 1 pair.*give it a tiny value"):
        poisson("flow ~ cost", TABLE.assign(seats=1.0 - cut), exposure="seats")
    closed = poisson("flow ~ cost", TABLE.assign(seats=1 - cut + 1e-9, flow=TABLE.flow * ~cut), exposure="seats")
    assert closed.fitted.iloc[5] < 1e-5
    assert closed.params.to_numpy() == pytest.approx(poisson("flow ~ cost", TABLE[~cut]).params)


def test_zones_in_both_layers_are_named_as_the_cause_of_a_zero_distance():
    flows = fc.Flows(TABLE[TABLE.origin.isin(ZONES.index[:8])], ZONES.iloc[:8], destinations=ZONES)
    with pytest.raises(fc.InputError, match="same centroid, as a zone that is in both layers"):
        poisson("flow ~ log(distance)", flows=flows)


def test_doubts_about_an_exposure_on_flows():
    with pytest.warns(fc.DataWarning, match="looks like a logarithm"):
        poisson("flow ~ cost", exposure="log(o_size)")
    island = {"w": graph(dense_weights(ZONES, "queen"), ZONES.index), "standardize": False, "exposure": "o_size"}
    with pytest.warns(fc.InferenceWarning, match="exposure's unit"):
        poisson("flow ~ d_b + cost", lags="origin", **island)
    # Fixed effects stand outside the multiplier, and take up the unit.
    one, other = (
        poisson("flow ~ d_b + cost", lags="origin", constraint="origin", **island | {"exposure": exposure}).rho
        for exposure in ("d_size", "d_size / 1000")
    )
    pd.testing.assert_series_equal(one, other, atol=1e-6)


def test_compare_sees_a_change_of_basis_and_of_order_on_flows():
    shuffled = fc.Flows(TABLE, ZONES.iloc[::-1])
    fits = {
        "small": poisson("flow ~ o_a + cost"),
        "large": poisson("flow ~ poly(cost, 2)", flows=shuffled, constraint="origin"),
    }
    assert fc.compare(fits).against["small"] == "large"
    assert fc.compare(fits | {"large": poisson("flow ~ poly(o_a, 2) + log(cost)")}).against.isna().all()
