"""Flows that are withheld under a threshold, and flows within zones of which only the total is known."""

import io

import numpy as np
import pytest
from scipy import stats

import pysal_flowcount as fc

from ..oracles import RESTRICTIONS, FlowCase, assert_is_maximum, count_logll, flow_effects_by_differences, operator
from ..regions import region

LIMIT = 10


def withheld_case(kind, family):
    case = FlowCase(kind, family)
    case.flows = fc.Flows(
        case.table.assign(flow=case.table.flow.where(case.y >= LIMIT)), case.zones, censored_below=LIMIT
    )
    return case


def law(mu, alpha):
    return stats.nbinom(1 / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(mu)


@pytest.mark.parametrize("lags", ["all", "separable", "none"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("kind", ["directed", "islands"])
def test_independent_counts_maximise_the_censored_likelihood(kind, family, lags):
    case = withheld_case(kind, family)
    fit, small = case.fit(lags=lags), case.y < LIMIT

    def logll(point):
        mu = np.exp(np.linalg.solve(operator(case.lags, RESTRICTIONS[lags](point[4:][:3])), case.x @ point[:4]))
        alpha = np.exp(point[-1]) if family == "negbin" else 0
        return count_logll(np.where(small, np.nan, case.y), mu, alpha) + law(mu[small], alpha).logcdf(LIMIT - 1).sum()

    assert_is_maximum(fit, logll, [np.log(fit.alpha)] if fit.alpha else [])
    chances = law(fit.fitted.to_numpy()[small], fit.alpha).pmf(counts := np.arange(LIMIT)[:, None])
    mean = np.average(counts + 0 * chances, 0, chances)
    assert fit.imputed.estimate.to_numpy() == pytest.approx(mean)
    assert fit.imputed.std_error.to_numpy() == pytest.approx(np.average((counts - mean) ** 2, 0, chances) ** 0.5)
    assert f"{small.sum()} withheld as under 10" in " ".join(fit.summary.split())


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_withholding_leaves_the_distance_decay_where_it_was(family):
    made = fc.simulate.gravity(49, family=family, alpha=0.2, beta=(2.8, 0.5, 0.4, -0.6), errors="correlated", seed=0)
    published = made.table[made.table.flow >= LIMIT]

    def decay(table, **options):
        flows = fc.Flows(table, made.data.zones, **options)
        fit = fc.gravity(made.formula, flows, family=family, errors="correlated", lags="separable", unit=1)
        assert fit.converged and ("censored_below" not in options or fit.imputed.upper.max() < LIMIT)
        return fit.params["log(distance)"] / (1 - fit.rho.sum())

    assert len(published) < 0.5 * len(made.table)
    whole = decay(made.table)
    assert decay(published, censored_below=LIMIT) == pytest.approx(whole, rel=0.08)
    assert decay(published, absent="missing") != pytest.approx(whole, rel=0.15)


@pytest.mark.filterwarnings("ignore::pysal_flowcount.InferenceWarning")
@pytest.mark.parametrize(
    ("family", "errors"), [("poisson", "independent"), ("negbin", "independent"), ("poisson", "correlated")]
)
def test_withholding_does_not_raise_the_zones_mean_residuals(family, errors):
    made = fc.simulate.gravity(49, family=family, alpha=0.2, beta=(2.8, 0.5, 0.4, -0.6), errors=errors, seed=0)
    flows = fc.Flows(made.table[made.table.flow >= LIMIT], made.data.zones, censored_below=LIMIT)
    fit = fc.gravity(made.formula, flows, family=family, errors=errors, unit=1 if errors == "correlated" else "auto")
    means = fit.to_frame()[["residual_out", "residual_in"]]
    assert fit.residuals.isna().mean() > 0.5 and means.notna().all(axis=None)
    assert (means.mean().abs() < 0.03).all() and means.gt(0).mean().between(0.3, 0.7).all()


@pytest.mark.filterwarnings("ignore::pysal_flowcount.FlowcountWarning")
@pytest.mark.parametrize("errors", ["independent", "correlated"])
def test_a_constrained_zone_whose_flows_are_all_withheld_has_no_residual(errors):
    made = fc.simulate.gravity(25, family="poisson", beta=(3.5, 0.5, 0.4, -0.6), errors="correlated", seed=0)
    quiet = made.data.zones.index[3]
    flows = fc.Flows(made.table.query("flow >= 5 and origin != @quiet"), made.data.zones, censored_below=5)
    frame = fc.gravity(
        "flow ~ d_x + log(distance)", flows, family="poisson", errors=errors, constraint="origin"
    ).to_frame()
    assert np.isnan(frame.residual_out[quiet]) and np.isfinite(frame.residual_in).all()


def test_which_cells_are_withheld():
    zones = region(3).set_axis(list("ABC"))
    text = "origin,destination,flow\nA,B,30\nB,A,<10\nA,C,x\nC,A,\nB,C,12\n"

    def withheld(flows):
        return flows._pairs.withheld("flow").reshape(3, 3).astype(int).tolist()

    def read(**options):
        with pytest.warns(fc.DataWarning, match="taken as under 10"):
            return fc.read_flows(io.StringIO(text), zones, censored_below=10, **options)

    assert withheld(read()) == [[0, 0, 1], [1, 0, 0], [1, 1, 0]]
    assert withheld(read(absent="missing")) == [[0, 0, 1], [1, 0, 0], [1, 0, 0]]
    assert withheld(read(intrazonal="observed")) == [[1, 0, 1], [1, 1, 0], [1, 1, 1]]
    assert withheld(fc.Flows.from_matrix(read().matrix(), zones, censored_below=10)) == withheld(read())
    table = read().matrix().stack(future_stack=True).rename("moves").reset_index()
    beside_another_column = fc.Flows(table.assign(value=1.0), zones, censored_below=10)
    assert beside_another_column._pairs.withheld("moves").tolist() == np.ravel(withheld(read())).astype(bool).tolist()


def test_withheld_weighted_counts_are_imputed_at_their_unit():
    made = fc.simulate.gravity(30, family="poisson", beta=(1.4, 0.5, 0.4, -0.3), errors="correlated", seed=0)
    people = np.round(made.table.flow * np.random.default_rng(0).uniform(17, 23, 900))
    flows = fc.Flows(made.table.assign(flow=people.where(people >= 30)), made.data.zones, censored_below=30)
    fit = fc.gravity(made.formula, flows, family="poisson", errors="correlated", unit=20)
    assert "depend on the unit" in " ".join(fit.notes)
    assert fit.imputed.estimate.mean() == pytest.approx(people[people < 30].mean(), rel=0.15)


def test_slips_with_withheld_flows():
    case = withheld_case("queen", "poisson")
    with pytest.raises(fc.InputError, match="censored_below="):
        fc.Flows(case.table[case.y >= LIMIT], case.zones)
    with pytest.raises(fc.InputError, match="positive number"):
        fc.Flows(case.table, case.zones, censored_below="10")
    for formula, options, words in [
        (None, {"family": "gaussian"}, "count model"),
        ("log(flow) ~ cost", {"family": "gaussian"}, "plain flows"),
        (None, {"method": "additive"}, 'method="ml"'),
    ]:
        with pytest.raises(fc.InputError, match=words):
            case.fit(formula, **options)
    gaps = fc.Flows(case.table.assign(flow=case.table.flow.where(case.y >= LIMIT)), case.zones)
    with pytest.raises(fc.InputError, match="withheld under 10"):
        fc.compare(case.fit(), fc.gravity(case.formula, gaps, family="poisson"))
    some = fc.Flows(
        case.table.assign(flow=case.table.flow.where((case.y >= LIMIT) | (case.y < 3))), case.zones, censored_below=10
    )
    with pytest.warns(fc.DataWarning, match="used as given"):
        fc.gravity(case.formula, some, family="poisson")


@pytest.mark.parametrize(
    ("response", "options", "undo"),
    [
        *(
            (name, {"family": "gaussian", "errors": errors}, undo)
            for name, undo in (("log(flow)", np.exp), ("log1p(flow)", np.expm1))
            for errors in ("independent", "correlated")
        ),
        ("flow", {"family": "negbin"}, np.asarray),
        ("flow", {"method": "additive"}, np.asarray),
        ("flow", {"errors": "correlated"}, np.asarray),
    ],
    ids=str,
)
def test_flows_within_zones_add_up_to_their_total(response, options, undo):
    case = FlowCase("queen", "negbin", hidden="diagonal")
    case.flows = fc.Flows(case.table.assign(flow=case.y + 1), case.zones)
    formula, within = f"{response} ~ o_a + d_b + cost", np.eye(11, dtype=bool).ravel()
    free, fixed = case.fit(formula, **options), case.fit(formula, intra_total=5000, **options)
    assert (
        "extrapolation" in free.notes[-1] and "intra_total=" in free.notes[-1] and "extrapolation" not in fixed.summary
    )
    assert undo(fixed.imputed.estimate).sum() == pytest.approx(5000)
    assert fixed.tidy().equals(free.tidy()) and fixed.logll == free.logll
    logs = np.log if response == "flow" else np.asarray
    shift = (logs(fixed.imputed.estimate) - logs(free.imputed.estimate)).mean()
    for table in (lambda fit: fit.fitted, lambda fit: fit.predict()):
        assert np.asarray(logs(table(fixed)) - logs(table(free))) == pytest.approx(shift * within)
    assert fixed.impacts(by_zone=True)["a"].to_numpy() == pytest.approx(
        flow_effects_by_differences(fixed, case.zones, "a"), rel=1e-4, abs=1e-6
    )


@pytest.mark.parametrize(
    ("hidden", "response", "total", "words"),
    [
        (None, "log1p(flow)", 10, "some are"),
        ("diagonal", "flow", 10, "log1p"),
        ("diagonal", "log(flow + 2)", 10, "log1p"),
        ("diagonal", "log1p(flow)", -1, "positive number"),
    ],
)
def test_slips_with_the_total(hidden, response, total, words):
    with pytest.raises(fc.InputError, match=words):
        FlowCase("queen", "poisson", hidden=hidden).fit(f"{response} ~ cost", family="gaussian", intra_total=total)
