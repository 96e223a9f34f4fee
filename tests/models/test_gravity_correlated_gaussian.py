"""Gaussian flows with correlated errors, and with mostly gaps, against the dense likelihood."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import pysal_flowcount as fc

from ..correlated_oracles import CorrelatedCase, dummies, error_covariance, zone_covariance
from ..oracles import FlowCase, assert_is_maximum, derivatives, flow_effects_by_differences, normal_logpdf, operator
from ..regions import WEIGHTS


def assert_is_the_peak(fit, logll):
    """No nearby feasible point beats the fit, whose own value is the dense one."""
    names, k = list(fit.error_params.index), fit.k
    point = np.r_[fit.params, fit.error_params.estimate]
    steps = np.r_[np.diag(np.linalg.inv(fit.vm)) ** -0.5, fit.error_params.std_error.fillna(0.1)]
    low = np.r_[np.full(k, -np.inf), [0 if name.startswith("sig2") else -1 for name in names]]
    high = np.r_[np.full(k, np.inf), [{"zone_correlation": 1, "lambda": 0.99}.get(name, np.inf) for name in names]]
    low[k:][np.array(names) == "lambda"] = min(-1, fit.error_params.estimate.get("lambda", 0))

    def value(point):
        return logll(point[:k], dict(zip(names, point[k:], strict=True)))

    assert fit.converged and fit.logll == pytest.approx(value(point), abs=1e-7)
    for shift in np.vstack([np.diag(steps), -np.diag(steps)]):
        assert value(np.clip(point + 2e-3 * shift, low, high)) <= fit.logll + 1e-8
    return point, steps, value


@pytest.mark.parametrize("hidden", [None, "diagonal", 0.2])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_it_maximises_the_dense_likelihood(kind, hidden):
    case = CorrelatedCase(kind, hidden=hidden)
    assert_is_the_peak(case.fit(), lambda params, errors: case.logll("all", params, errors))


@pytest.mark.parametrize("lags", fc.LAGS)
def test_every_restriction(lags):
    case = CorrelatedCase("directed", hidden="diagonal")
    assert_is_the_peak(case.fit(lags=lags), lambda params, errors: case.logll(lags, params, errors))


@pytest.mark.parametrize("hidden", [None, 0.2, 0.6])
@pytest.mark.parametrize("second", ["layer", "nearest"])
def test_two_layers_and_two_sets_of_weights(second, hidden):
    case = CorrelatedCase(second=second, hidden=hidden, n=26 if hidden == 0.6 else 12)
    fit = case.fit()
    assert (
        ("reciprocity" in fit.error_params.index)
        == ("zone_correlation" in fit.error_params.index)
        == (second != "layer")
    )
    assert_is_the_peak(fit, lambda params, errors: case.logll("all", params, errors))
    assert fit.to_frame()[["origin_effect", "destination_effect"]].count().tolist() == list(case.shape)


@pytest.mark.parametrize("kind", ["queen", "directed", "islands"])
def test_larger_tables_take_the_banded_route_to_the_same_likelihood(kind):
    case = CorrelatedCase(kind, n=40)
    fit = case.fit()
    assert fit.converged
    assert fit.logll == pytest.approx(case.logll("all", fit.params.to_numpy(), fit.error_params.estimate), abs=1e-6)
    gap = case.fit(flows=case.flows(case.table.assign(flow=case.table.flow.mask(case.table.index == 1))))
    assert (abs(gap.params - fit.params) < 0.15 * fit.std_errors).all()


def test_standard_errors_are_the_observed_informations_allowing_for_few_zones():
    case = CorrelatedCase(n=20, hidden="diagonal", seed=2)
    fit = case.fit()
    point, steps, value = assert_is_the_peak(fit, lambda params, errors: case.logll("all", params, errors))
    covariance = np.linalg.inv(-derivatives(value, point, 1e-2 * steps)[1])
    assert fit.std_err[4:] == pytest.approx(np.sqrt(np.diag(covariance))[4:7], rel=5e-3)
    assert fit.error_params.std_error.tolist() == pytest.approx(np.sqrt(np.diag(covariance))[7:], rel=0.05)

    found, seen = fit.error_params.estimate, case.seen
    x = np.linalg.solve(operator(case.lags, fit.rho), case.x)[seen]

    def given(errors):
        spread = case.law("all", fit.params.to_numpy(), errors)[1][np.ix_(seen, seen)]
        return spread, np.linalg.inv(x.T @ np.linalg.solve(spread, x))

    def changed(values):
        return dict(zip(found.index, [*np.exp(values[:3]), *np.tanh(values[3:]), found["reciprocity"]], strict=True))

    def restricted(values):
        spread, inverse = given(changed(values))
        beta = inverse @ x.T @ np.linalg.solve(spread, case.y[seen])
        return -normal_logpdf(case.y[seen] - x @ beta, spread) - np.linalg.slogdet(inverse)[1] / 2

    best = optimize.minimize(restricted, np.r_[np.log(found[:3]), np.arctanh(found[3:5])], tol=1e-3).x

    def estimates(point):
        """beta and the logs of its variances, by generalised least squares."""
        spread, inverse = given(dict(zip(found.index, point, strict=True)))
        return np.r_[inverse @ x.T @ np.linalg.solve(spread, case.y[seen]), np.log(np.diag(inverse))]

    shifts = 1e-4 * np.diag(steps[7:])
    changes = np.array([estimates(point[7:] + each) - estimates(point[7:] - each) for each in shifts]).T
    slopes, growth = np.split(changes / (2e-4 * steps[7:]), 2)
    given_rho = np.linalg.inv(np.linalg.inv(covariance[4:, 4:])[3:, 3:])
    freedom = np.maximum(2 / np.diag(growth @ given_rho @ growth.T), 4)
    expected = np.diag(covariance[:4, :4] - given(found)[1] + slopes @ given_rho @ slopes.T)
    expected = expected + np.diag(given(changed(best))[1]) * (stats.t.ppf(0.975, freedom) / 1.959964) ** 2
    assert fit.std_err[:4] == pytest.approx(np.sqrt(expected), rel=0.01)


@pytest.mark.parametrize(
    ("kind", "n", "hidden"), [("directed", 12, 0.2), ("islands", 12, "diagonal"), ("nearest", 24, 0.7)]
)
def test_imputed_flows_and_zone_effects_are_the_conditional_ones(kind, n, hidden):
    case = CorrelatedCase(kind, n=n, hidden=hidden)
    fit, seen = case.fit(), case.seen
    mean, covariance = case.law("all", fit.params.to_numpy(), fit.error_params.estimate)
    weights = np.linalg.solve(
        covariance[np.ix_(seen, seen)], np.column_stack([(case.y - mean)[seen], covariance[seen]])
    )
    assert fit.imputed.estimate.to_numpy() == pytest.approx(
        (mean + covariance[:, seen] @ weights[:, 0])[~seen], abs=1e-7
    )
    variances = np.diag(covariance - covariance[:, seen] @ weights[:, 1:])[~seen]
    assert fit.imputed.std_error.to_numpy() == pytest.approx(np.sqrt(variances), abs=1e-7)
    assert (fit.imputed.upper - fit.imputed.lower).to_numpy() == pytest.approx(2 * 1.959964 * np.sqrt(variances))

    z = np.linalg.solve(operator(case.lags, fit.rho), np.hstack(dummies(case.shape)))
    effects = zone_covariance(*case.w, fit.error_params.estimate) @ z[seen].T @ weights[:, 0]
    assert np.r_[fit.to_frame().origin_effect, fit.to_frame().destination_effect] == pytest.approx(effects, abs=1e-7)
    assert fit.predict().to_numpy() == pytest.approx(mean + z @ effects, abs=1e-7)
    assert fit.predict(conditional=False).to_numpy() == pytest.approx(mean, abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*(absorb|biases)")
@pytest.mark.parametrize("hidden", [None, 0.2, 0.6])
@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("constraint", ["origin", "destination", "both"])
def test_a_constraint_makes_that_sides_effects_fixed(constraint, debias, hidden):
    case = CorrelatedCase(hidden=hidden, n=24 if hidden == 0.6 else 12)
    fit, seen = case.fit("flow ~ cost", constraint=constraint, debias=debias), case.seen
    fixed = np.hstack(
        [
            z
            for z, side in zip(dummies(case.shape), ("origin", "destination"), strict=True)
            if constraint in (side, "both")
        ]
    )
    assert f"sig2_{constraint}" not in fit.error_params.index and "zone_correlation" not in fit.error_params.index
    basis = linalg.orth(fixed)

    def logll(params, errors):
        mean, covariance = case.law("all", params, errors, case.x[:, 3:])
        rest, spread, z = (case.y - mean)[seen], covariance[np.ix_(seen, seen)], basis[seen]
        information = z.T @ np.linalg.solve(spread, z)
        value = normal_logpdf(rest - z @ np.linalg.solve(information, z.T @ np.linalg.solve(spread, rest)), spread)
        return value - np.linalg.slogdet(information / (2 * np.pi))[1] / 2 if debias else value

    assert_is_the_peak(fit, logll)


def test_durbin_terms_and_impacts():
    case = CorrelatedCase("directed")
    fit = case.fit("flow ~ o_a + d_a + cost", durbin=True)
    a, lagged = case.zones.a.to_numpy(), case.w[0] @ case.zones.a
    x = np.column_stack([case.x[:, :2], np.tile(a, 12), case.x[:, 3], np.repeat(lagged, 12), np.tile(lagged, 12)])
    assert_is_the_peak(fit, lambda params, errors: case.logll("all", params, errors, x))
    impacts = fit.impacts(seed=0)
    assert impacts.estimate.to_numpy() == pytest.approx(
        flow_effects_by_differences(fit, case.zones, "a").mean(axis=0), abs=1e-5
    )
    assert ((impacts.lower < impacts.estimate) & (impacts.estimate < impacts.upper)).all()


def test_the_simulator_draws_from_the_dense_covariance():
    truth = {"sig2": 0.5, "sig2_origin": 0.6, "sig2_destination": 0.2, "zone_correlation": -0.5, "reciprocity": 0.7}
    made = [
        fc.simulate.gravity(4, rho=(0, 0, 0), beta=(0, 0, 0, 0), errors="correlated", error_params=truth, seed=seed)
        for seed in range(400)
    ]
    w = made[0].w.toarray()
    root = np.linalg.cholesky(error_covariance(w, w, made[0].error_params))
    white = np.linalg.solve(root, np.array([each.table.flow for each in made]).T)
    assert white @ white.T / 400 == pytest.approx(np.eye(16), abs=0.22)


@pytest.mark.parametrize("lags", ["all", "separable", "cross"])
@pytest.mark.parametrize("kind", WEIGHTS)
def test_independent_errors_with_mostly_gaps_are_still_exact(kind, lags):
    case = FlowCase(kind, n=22)
    case.y[np.random.default_rng(0).random(len(case.y)) < 0.7] = np.nan
    case.flows = fc.Flows(case.table.assign(flow=case.y), case.zones)
    fit = case.fit(lags=lags)
    assert fit.error_params is None
    assert_is_maximum(fit, case.logll(lags), [np.log(fit.sig2)])


@pytest.mark.filterwarnings("ignore:.*(absorb|biases)")
@pytest.mark.parametrize("options", [{}, {"constraint": "origin"}, {"constraint": "both", "debias": True}], ids=str)
def test_both_routes_through_gaps_agree(options, monkeypatch):
    from pysal_flowcount.estimators.gaussian import pilot
    from pysal_flowcount.models.gravity.families import gaussian

    case = CorrelatedCase(n=26, hidden=0.6)
    monkeypatch.setattr(pilot, "_SAMPLED_FROM", 200)
    new = case.fit(errors="independent", **options)
    monkeypatch.setattr(gaussian, "has_few_observed", lambda y: False)
    old = case.fit(errors="independent", **options)
    assert (new.logll, new.aic) == pytest.approx((old.logll, old.aic), abs=1e-7)
    assert new.tidy().to_numpy()[:, :2] == pytest.approx(old.tidy().to_numpy()[:, :2], abs=2e-4)
    for table in (lambda fit: fit.imputed, lambda fit: fit.fitted, lambda fit: fit.predict()):
        assert table(new).to_numpy() == pytest.approx(table(old).to_numpy(), abs=1e-4)


@pytest.mark.filterwarnings("ignore::pysal_flowcount.BoundaryWarning")
def test_no_zone_effects_and_lambda_at_its_bound():
    none = {"sig2_origin": 0.0, "sig2_destination": 0.0, "zone_correlation": 0.0, "lambda": 0.0, "reciprocity": 0.6}
    made = fc.simulate.gravity(49, errors="correlated", error_params=none, sigma=0.5, seed=92)
    fit = fc.gravity(made.formula, made.data, made.w, errors="correlated")
    assert fit.converged
    assert (np.abs(fit.params - made.params[fit.params.index]) < 3 * fit.tidy().std_error).all()
