import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize

import pysal_flowcount as fc

from ..oracles import RESTRICTIONS, FlowCase, assert_is_maximum, count_logll, derivatives, flow_lags, operator
from ..regions import WEIGHTS
from .test_gravity_gaussian import DUMMIES


def nuisance(fit):
    return [np.log(fit.alpha)] if fit.alpha else []


@pytest.mark.parametrize("lags", fc.LAGS)
def test_every_restriction_maximises_the_dense_likelihood(lags):
    case = FlowCase("nearest", "negbin", hidden="diagonal")
    fit = case.fit(lags=lags)
    assert_is_maximum(fit, case.logll(lags), nuisance(fit))
    assert fit.imputed["estimate"].to_numpy() == pytest.approx(fit.predict().to_numpy()[np.isnan(case.y)])


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_any_weights(kind, family):
    case = FlowCase(kind, family, n=14)
    fit = case.fit()
    assert_is_maximum(fit, case.logll("all"), nuisance(fit))


def test_exposure_stays_outside_the_multiplier():
    case = FlowCase("queen", "poisson")
    fit, offset = case.fit(exposure="o_size ** 0.1"), 0.1 * np.log(np.repeat(case.zones["size"].to_numpy(), 11))
    assert_is_maximum(
        fit,
        lambda p: count_logll(case.y, np.exp(offset + np.linalg.solve(operator(case.lags, p[4:]), case.x @ p[:4])), 0),
    )
    doubled = fit.predict(case.zones.assign(size=2 * case.zones["size"]))
    assert (doubled / fit.fitted).to_numpy() == pytest.approx(2**0.1)


@pytest.mark.parametrize("cov", ["classical", "robust", "cluster"])
def test_poisson_without_lags_is_statsmodels(cov):
    case = FlowCase("queen", "negbin", n=25)
    fit, model = case.fit(lags="none", family="poisson", cov=cov), sm.GLM(case.y, case.x, sm.families.Poisson())
    groups = {"groups": np.indices((25, 25)).reshape(2, -1).T, "use_correction": False}
    options = {"classical": {}, "robust": {"cov_type": "HC0"}, "cluster": {"cov_type": "cluster", "cov_kwds": groups}}
    expected = model.fit(tol=1e-12, **options[cov])
    assert fit.params.to_numpy() == pytest.approx(expected.params)
    assert (fit.logll, fit.aic) == pytest.approx((expected.llf, expected.aic))
    assert fit.vm == pytest.approx(expected.cov_params() * (25 / 24 if cov == "cluster" else 1), rel=1e-5)
    found = fit.diagnostics()["statistic"]
    assert found["dispersion"] == pytest.approx(expected.pearson_chi2 / expected.df_resid)
    assert found["srmse"] == pytest.approx(np.sqrt(np.mean(expected.resid_response**2)) / case.y.mean())
    assert found["cpc"] == pytest.approx(np.minimum(case.y, expected.mu).sum() / case.y.sum())


def test_negative_binomial_without_lags_is_statsmodels():
    case = FlowCase("queen", "negbin", n=20)
    fit = case.fit(lags="none")
    expected = sm.NegativeBinomial(case.y, case.x).fit(
        method="bfgs", gtol=1e-9, maxiter=500, disp=False, warn_convergence=False
    )
    assert [*fit.params, fit.alpha] == pytest.approx(expected.params, rel=1e-5)
    assert fit.std_err == pytest.approx(expected.bse[:-1], rel=1e-4)
    assert fit.aic == pytest.approx(expected.aic)


@pytest.mark.parametrize(
    "options",
    [{"lags": "none"}, {}, {"cov": "robust", "family": "poisson"}, {"method": "two-step"}],
    ids=str,
)
@pytest.mark.parametrize("constraint", list(DUMMIES))
def test_constraints_equal_dummies(constraint, options):
    case = FlowCase("nearest", "negbin", n=14, hidden=None if "method" in options else "scattered")
    with pytest.warns(fc.DataWarning, match="absorb"):
        fit = case.fit(constraint=constraint, **options)
    dummies = case.fit(f"flow ~ cost + {DUMMIES[constraint]}", **options)
    pd.testing.assert_frame_equal(fit.tidy(), dummies.tidy().loc[fit.params.index], rtol=1e-4, atol=1e-5)
    assert (fit.logll, fit.aic) == pytest.approx((dummies.logll, dummies.aic))
    assert fit.fitted.to_numpy() == pytest.approx(dummies.fitted.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("kind", ["queen", "islands"])
def test_a_doubly_constrained_model_keeps_its_margins_under_new_costs(kind):
    case = FlowCase(kind, "poisson")
    fit = case.fit("flow ~ cost", constraint="both")
    changed = fit.predict(case.table.assign(cost=2 * case.cost)).to_numpy().reshape(11, 11)
    for axis in (0, 1):
        assert changed.sum(axis=axis) == pytest.approx(case.y.reshape(11, 11).sum(axis=axis))
    assert abs(changed.ravel() / fit.fitted - 1).max() > 0.5


def test_a_zone_without_flows_is_separated_under_a_constraint():
    case = FlowCase("queen", "poisson")
    silent = case.table["origin"] == case.zones.index[4]
    flows = fc.Flows(case.table.assign(flow=case.table["flow"].mask(silent, 0)), case.zones)
    with pytest.warns(fc.SeparationWarning, match=case.zones.index[4]):
        fit = fc.gravity("flow ~ cost", flows, family="poisson", lags="none", constraint="both")
    rows = case.table[~silent]
    expected = sm.GLM.from_formula("flow ~ cost + origin + destination", rows, family=sm.families.Poisson()).fit()
    assert (fit.params["cost"], fit.logll) == pytest.approx((expected.params["cost"], expected.llf))
    assert (
        fit.converged and (fit.fitted[silent.to_numpy()] == 0).all() and (fit.predict()[silent.to_numpy()] == 0).all()
    )


@pytest.mark.parametrize("lags", [lags for lags in fc.LAGS if lags != "none"])
def test_two_step_is_a_count_regression_on_instrumented_lags(lags):
    case = FlowCase("directed", "negbin", n=14)
    fit, rho_of = case.fit(method="two-step", lags=lags), RESTRICTIONS[lags]
    used = [lag for lag, rho in zip(case.lags, rho_of([1, 1, 1]), strict=True) if rho]
    h = np.hstack([case.x, *(a @ case.x for a in used), *(a @ b @ case.x for a in used for b in used)])
    fitted = h @ np.linalg.lstsq(h, np.column_stack([lag @ np.log(case.y + 0.5) for lag in case.lags]), rcond=1e-10)[0]

    def logll(p):
        return count_logll(case.y, np.exp(case.x @ p[:4] + fitted @ np.array(rho_of(p[4:-1]))), np.exp(p[-1]))

    point = np.r_[fit.params, np.log(fit.alpha)]
    gradient, hessian = derivatives(logll, point, np.full(len(point), 1e-5))
    assert fit.logll == pytest.approx(logll(point))
    assert 0 <= gradient @ np.linalg.solve(-hessian, gradient) < 1e-7


@pytest.mark.parametrize("lags", [lags for lags in fc.LAGS if lags != "none"])
def test_additive_solves_the_reweighted_least_squares_equations(lags):
    made = fc.simulate.gravity(
        12, family="poisson", additive=True, rho=(0.3, 0.2, 0.1), beta=(4, 0.5, 0.4, -0.5), seed=0
    )
    fit, zones = fc.gravity(made.formula, made.data, family="poisson", method="additive", lags=lags), made.data.zones
    w, y = made.w.toarray(), made.table["flow"].to_numpy()
    kronecker = [np.kron(w, np.eye(12)), np.kron(np.eye(12), w), np.kron(w, w)]
    x = np.column_stack(
        [np.ones(144), np.repeat(zones.x, 12), np.tile(zones.x, 12), np.log(made.data.matrix("distance")).stack()]
    )

    def mean(p):
        return np.linalg.solve(operator(kronecker, RESTRICTIONS[lags](p[4:])), np.exp(x @ p[:4]))

    spread = np.sqrt(fit.fitted.to_numpy())
    again = optimize.least_squares(lambda p: (y - mean(p)) / spread, fit.params + 0.01, xtol=1e-14, ftol=1e-14)
    assert fit.params.to_numpy() == pytest.approx(again.x, abs=1e-5)
    assert fit.fitted.to_numpy() == pytest.approx(mean(fit.params.to_numpy())) and fit.logll is None


def test_the_highest_of_several_maxima_is_returned():
    made = fc.simulate.gravity(9, family="poisson", beta=(0.5, 0.3, 0.2, -0.1), rho=(0.5, 0.5, -0.25), seed=9)
    fit = fc.gravity(made.formula, made.data, family="poisson", lags="separable")
    x, distance = made.data.zones.x.to_numpy(), made.data.matrix("distance").to_numpy().ravel()
    x, lags = (
        np.column_stack([np.ones(81), np.repeat(x, 9), np.tile(x, 9), np.log(distance)]),
        flow_lags(*[made.w.toarray()] * 2),
    )

    def loss(theta):
        spread = np.linalg.solve(operator(lags, RESTRICTIONS["separable"](theta)), x)
        return -sm.GLM(made.table.flow.to_numpy(), spread, sm.families.Poisson()).fit().llf

    near, far = (
        optimize.minimize(loss, start, method="Nelder-Mead", bounds=[(-0.99, 0.99)] * 2)
        for start in ([0.1, 0.1], [0.9, 0.9])
    )
    assert near.fun > far.fun + 0.4 and fit.logll == pytest.approx(-far.fun, abs=1e-4)
    assert "several local maxima" in " ".join(fit.notes)


def test_fractional_flows_are_accepted_and_noted():
    case = FlowCase("queen", "poisson")
    whole, scaled = case.fit(), case.fit("I(flow / 7) ~ o_a + d_b + cost")
    assert scaled.params.iloc[1:].to_numpy() == pytest.approx(whole.params.iloc[1:].to_numpy(), abs=1e-6)
    assert "non-integer" in scaled.summary and "non-integer" not in whole.summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "flow ~ 1"}, "not identified"),
        ({"formula": "flow ~ o_a + d_b"}, "not identified.*varies by pair"),
        ({"formula": "I(flow - 20) ~ cost"}, "negative"),
        ({"method": "two-step"}, 'method="ml"'),
        ({"method": "additive", "constraint": "origin"}, 'method="ml"'),
        ({"exposure": "o_a"}, "exposure"),
        ({"zeros": "floor"}, "two-step"),
    ],
)
def test_bad_requests_are_explained(options, message):
    with pytest.raises(fc.InputError, match=message):
        FlowCase("queen", "poisson", hidden="diagonal").fit(**options)
