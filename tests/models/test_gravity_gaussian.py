import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, optimize

import pysal_flowcount as fc

from ..oracles import RESTRICTIONS, FlowCase, assert_is_maximum, flow_lags, gaussian_logll, operator
from ..regions import WEIGHTS, dense_weights, graph, long_table, region, standardised


@pytest.mark.parametrize("lags", fc.LAGS)
@pytest.mark.parametrize("kind", ["queen", "nearest"])
def test_every_restriction_maximises_the_dense_likelihood(kind, lags):
    case = FlowCase(kind, n=9)
    fit = case.fit(lags=lags)
    assert_is_maximum(fit, case.logll(lags), [np.log(fit.sig2)])
    assert fit.rho.tolist() == pytest.approx(list(RESTRICTIONS[lags](fit.params.to_numpy()[4:])))
    assert fit.aic == pytest.approx(2 * (len(fit.params) + 1) - 2 * fit.logll)


@pytest.mark.parametrize("hidden", [None, "diagonal", "scattered"])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_any_weights_with_any_gaps(kind, hidden):
    case = FlowCase(kind, n=9, hidden=hidden)
    fit = case.fit()
    assert_is_maximum(fit, case.logll("all"), [np.log(fit.sig2)])
    inverse = np.linalg.inv(operator(case.lags, fit.rho))
    assert fit.predict().to_numpy() == pytest.approx(inverse @ case.x @ fit.params.iloc[:4])
    assert fit.n == np.isfinite(case.y).sum() == len(fit.u)


@pytest.mark.parametrize("lags", ["all", "separable", "destination", "cross", "none"])
@pytest.mark.parametrize("hidden", ["diagonal", "scattered"])
def test_imputed_flows_are_the_conditional_normal(hidden, lags):
    case = FlowCase("directed", n=30, hidden=hidden)
    fit, gaps = case.fit(lags=lags), np.isnan(case.y)
    a = operator(case.lags, fit.rho)
    mean, joint = np.linalg.solve(a, case.x @ fit.params.iloc[:4]), fit.sig2 * np.linalg.inv(a.T @ a)
    gain = np.linalg.solve(joint[np.ix_(~gaps, ~gaps)], joint[np.ix_(~gaps, gaps)]).T
    spread = np.diag(joint[np.ix_(gaps, gaps)] - gain @ joint[np.ix_(~gaps, gaps)])
    assert fit.imputed["estimate"].to_numpy() == pytest.approx(mean[gaps] + gain @ (case.y - mean)[~gaps])
    assert fit.imputed["std_error"].to_numpy() == pytest.approx(np.sqrt(spread))
    assert list(fit.imputed.index) == list(case.table[gaps].set_index(["origin", "destination"]).index)
    assert fit.logll == pytest.approx(gaussian_logll(case.y, a @ mean, a, fit.sig2))
    assert fit.residuals.isna().tolist() == gaps.tolist()


@pytest.mark.parametrize("constraint", [None, "both"])
@pytest.mark.parametrize("hidden", ["diagonal", "scattered"])
@pytest.mark.filterwarnings("ignore:With fixed effects")
def test_em_reaches_the_maximum(hidden, constraint):
    case = FlowCase("nearest", hidden=hidden)
    direct, em = (case.fit("flow ~ cost", method=method, constraint=constraint) for method in ("ml", "em"))
    assert em.converged
    pd.testing.assert_frame_equal(em.tidy(), direct.tidy(), atol=1e-5)
    assert em.logll == pytest.approx(direct.logll, abs=1e-8)


def test_plug_in_is_its_own_complete_data_fit():
    case = FlowCase("queen", hidden="diagonal")
    fit = case.fit(method="plug-in")
    filled = case.table.set_index(["origin", "destination"]).fillna({"flow": fit.imputed["estimate"]})
    again = fc.gravity(case.formula, fc.Flows(filled, case.zones), case.graph)
    pd.testing.assert_frame_equal(fit.tidy(), again.tidy(), atol=1e-6)
    assert fit.logll is None and fit.aic is None
    assert fit.sig2 < case.fit().sig2


@pytest.mark.parametrize("hidden", [False, True])
def test_two_layers(hidden):
    rng, homes, shops = np.random.default_rng(0), region(12), region(7, 1).rename(index=str.upper)
    first, second = dense_weights(homes, "queen"), dense_weights(shops, "directed")
    lags, cost = flow_lags(standardised(first), standardised(second)), rng.normal(size=84)
    x = np.column_stack([np.ones(84), np.repeat(homes.a, 7), np.tile(shops.a, 12), cost])
    y = np.linalg.solve(operator(lags, [0.3, 0.2, 0.1]), x @ [1, 1, 1, -1] + rng.normal(size=84))
    y[rng.random(84) < 0.1 * hidden] = np.nan
    flows = fc.Flows(long_table(homes, shops, flow=y, cost=cost), homes, destinations=shops)
    fit = fc.gravity(
        "flow ~ o_a + d_a + cost", flows, graph(first, homes.index), w_destination=graph(second, shops.index)
    )
    assert_is_maximum(
        fit, lambda p: gaussian_logll(y, x @ p[:4], operator(lags, p[4:7]), np.exp(p[7])), [np.log(fit.sig2)]
    )
    moved = (fit.predict(shops.assign(a=shops.a + np.eye(7)[2])) - fit.predict()).to_numpy().reshape(12, 7) / 12
    found = fit.impacts(by_zone=True).loc[("destination", shops.index[2]), "d_a"]
    assert found.tolist() == pytest.approx(
        [0, moved[:, 2].sum(), 0, moved.sum() - moved[:, 2].sum(), moved.sum()], abs=1e-6
    )
    assert len(fit.plot().axes) == 6 and len(fit.to_frame()) == 19


def test_intra_and_durbin_terms():
    case = FlowCase("islands", n=10)
    fit = case.fit("flow ~ o_a + d_b + cost + intra + intra:o_a", durbin=True)
    lagged = [np.repeat(case.w @ case.zones.a, 10), np.tile(case.w @ case.zones.b, 10)]
    x = np.column_stack([case.x, np.eye(10).ravel(), np.diag(case.zones.a).ravel(), *lagged])
    assert list(fit.params.index[4:8]) == ["intra", "intra:o_a", "W_o_a", "W_d_b"]
    assert_is_maximum(fit, case.logll("all", x), [np.log(fit.sig2)])
    assert [name for name in case.fit(durbin="b").name_x if name.startswith("W_")] == ["W_d_b"]


def test_weights_that_are_not_standardised():
    case = FlowCase("directed", n=9, hidden="diagonal")
    case.lags = flow_lags(*[dense_weights(case.zones, "directed")] * 2)
    fit = case.fit(standardize=False)
    assert_is_maximum(fit, case.logll("all"), [np.log(fit.sig2)])
    assert "not standardised" in fit.summary


DUMMIES = {"origin": "C(origin) + d_b", "destination": "C(destination) + o_a", "both": "C(origin) + C(destination)"}


@pytest.mark.parametrize("hidden", [None, "scattered"])
@pytest.mark.parametrize("lags", ["all", "none"])
@pytest.mark.parametrize("constraint", list(DUMMIES))
@pytest.mark.filterwarnings("ignore:With fixed effects")
def test_constraints_equal_dummies(constraint, lags, hidden):
    case = FlowCase("nearest", hidden=hidden)
    with pytest.warns(fc.DataWarning, match="absorb '(o_a|d_b)'"):
        fit = case.fit(lags=lags, constraint=constraint)
    dummies = case.fit(f"flow ~ cost + {DUMMIES[constraint]}", lags=lags)
    pd.testing.assert_frame_equal(fit.tidy(), dummies.tidy().loc[fit.params.index], atol=1e-6)
    assert (fit.logll, fit.aic, fit.bic) == pytest.approx((dummies.logll, dummies.aic, dummies.bic))
    for name in ("fitted", "imputed"):
        assert getattr(fit, name).to_numpy() == pytest.approx(getattr(dummies, name).to_numpy(), abs=1e-6)
    assert fit.predict().to_numpy() == pytest.approx(dummies.predict().to_numpy(), abs=1e-6)


def test_debias_maximises_the_likelihood_of_the_contrasts():
    case = FlowCase("queen")
    with pytest.warns(fc.InferenceWarning, match="debias=True"):
        plain = case.fit("flow ~ cost", constraint="both")
    fit = case.fit("flow ~ cost", constraint="both", debias=True)
    contrast = linalg.helmert(case.n)
    both, lags = np.kron(contrast, contrast), flow_lags(*[contrast @ case.w @ contrast.T] * 2)

    def logll(p):
        return gaussian_logll(both @ case.y, both @ case.cost * p[0], operator(lags, p[1:4]), np.exp(p[4]))

    assert_is_maximum(fit, logll, [np.log(fit.sig2)])
    with pytest.raises(fc.InputError, match="not comparable"):
        fc.compare(fit, plain)


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster"])
def test_without_lags_it_is_least_squares(cov):
    case = FlowCase("queen", n=25, hidden="scattered")
    rows = case.table.assign(o_a=case.x[:, 1], d_b=case.x[:, 2]).dropna()
    model, fit = smf.ols(case.formula, rows), case.fit(lags="none", cov=cov)
    if cov == "cluster":
        groups = np.column_stack([pd.factorize(rows[side])[0] for side in ("origin", "destination")])
        expected = (
            model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}).cov_params() * 25 / 24
        )
    else:
        expected = (
            model.fit(cov_type="HC0").cov_params()
            if cov == "robust"
            else model.fit().cov_params() * (1 - 4 / len(rows))
        )
    assert fit.params.to_numpy() == pytest.approx(model.fit().params.to_numpy())
    assert fit.logll == pytest.approx(model.fit().llf)
    assert fit.vm == pytest.approx(expected.to_numpy())


def test_a_fit_on_real_flows_near_the_edge_is_the_global_maximum():
    regions, moves = fc.datasets.austria_migration()
    flows = fc.Flows(moves, regions)
    fit = fc.gravity("log(flow) ~ log(o_departures) + log(d_arrivals) + log(distance)", flows)
    lags = flow_lags(*[fc.weights.default(regions).transform("r").sparse.toarray()] * 2)
    x = np.log(
        [
            np.full(81, np.e),
            np.repeat(regions.departures, 9),
            np.tile(regions.arrivals, 9),
            flows.matrix("distance").stack(),
        ]
    ).T
    y = np.log(flows.matrix().to_numpy()).ravel()
    for rho in ([0, 0, 0], [0.6, 0.6, -0.5]):
        found = optimize.minimize(
            lambda p: -gaussian_logll(y, x @ p[:4], operator(lags, p[4:7]), np.exp(p[7])), [0, 0, 0, 0, *rho, 0]
        )
        assert fit.logll >= -found.fun - 1e-6
    assert len(fit.imputed) == 9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": "seperable"}, "Did you mean 'separable'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"method": "two-step"}, "does not apply"),
        ({"method": "em", "family": "poisson"}, "does not apply"),
        ({"cov": "robust"}, 'lags="none"'),
        ({"exposure": "o_size"}, "counts"),
        ({"debias": True}, "constraint"),
        ({"durbin": ["o_aa"]}, "Did you mean 'o_a'"),
        ({"formula": "flow ~ o_sise"}, "Did you mean 'o_size'"),
        ({"formula": "flow ~ lg(cost)"}, "Did you mean 'log'"),
        ({"formula": "flow ~ cost + o_a + I(2 * o_a - cost)"}, "collinear with 'cost', 'o_a'"),
        ({"formula": "flow ~ log(abs(cost) * (1 - intra))"}, "11 pair.*positive cost"),
        ({"formula": "flow ~ log(abs(cost) * intra)"}, "110 pair.*log1p"),
        ({"formula": "flow ~ log(o_a)"}, "zones 'zone"),
        ({"formula": "cost ~ I(2 * cost)"}, "exactly"),
        ({"formula": "flow ~ o_a +"}, "cannot be read"),
        ({"formula": "o_a + cost"}, "one response"),
        ({"formula": "flow ~ o_a", "constraint": "origin"}, "absorb every term"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(fc.InputError, match=message):
        FlowCase("queen").fit(**options)


def test_intra_needs_an_observed_diagonal():
    with pytest.raises(fc.InputError, match="intra"):
        FlowCase("queen", hidden="diagonal").fit("flow ~ cost + intra:o_a")
