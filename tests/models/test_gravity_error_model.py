"""The spatial error model of flows, against dense likelihoods and dense expectation propagation."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import pysal_flowcount as fc
from pysal_flowcount.algebra.flows import lag as flow_lag

from ..correlated_oracles import CorrelatedCase, dummies, zone_covariance
from ..oracles import RESTRICTIONS, assert_is_maximum, flow_effects_by_differences, normal_logpdf, operator
from ..regions import WEIGHTS
from .test_gravity_correlated_counts import law_of, propagated
from .test_gravity_correlated_gaussian import assert_is_the_peak

INDEPENDENT = {"errors": "independent"}
# Weights under which A takes a fixed effect out of the span of the dummies, and one set under which it does not.
UNEVEN = [{"kind": "queen"}, {"kind": "islands"}, {"kind": "directed", "standardize": False}]
SHAPES = [
    *({"kind": kind} for kind in WEIGHTS),
    {"kind": "directed", "standardize": False},
    {"second": "layer"},
    {"second": "nearest"},
]


def error_case(**options):
    return CorrelatedCase(model="error", **options)


def independent_logll(case, lags, x=None):
    return lambda point: case.logll(lags, point[:-1], {"sig2": np.exp(point[-1])}, x)


def fixed_dummies(case, constraint):
    sides = zip(dummies(case.shape), ("origin", "destination"), strict=True)
    return np.hstack([z for z, side in sides if constraint in (side, "both")])


@pytest.mark.parametrize("hidden", [None, 0.2])
@pytest.mark.parametrize("options", SHAPES, ids=str)
def test_both_error_structures_maximise_the_dense_likelihood(options, hidden):
    case = error_case(hidden=hidden, **options)
    assert_is_the_peak(case.fit(), lambda params, errors: case.logll("all", params, errors))
    fit = case.fit(**INDEPENDENT)
    assert_is_maximum(fit, independent_logll(case, "all"), [np.log(fit.sig2)])


@pytest.mark.parametrize("lags", fc.LAGS)
def test_every_restriction(lags):
    case = error_case(kind="directed", hidden="diagonal")
    assert_is_the_peak(case.fit(lags=lags), lambda params, errors: case.logll(lags, params, errors))
    fit = case.fit(lags=lags, **INDEPENDENT)
    assert_is_maximum(fit, independent_logll(case, lags), [np.log(fit.sig2)])
    assert ("spatial error" in fit.summary) == (lags != "none")


@pytest.mark.parametrize(("n", "hidden"), [(22, 0.7), (40, None)], ids=["mostly gaps", "banded"])
def test_the_other_routes_to_the_likelihood(n, hidden):
    case = error_case(kind="directed", n=n, hidden=hidden)
    fit, plain = case.fit(), case.fit(**INDEPENDENT)
    assert fit.converged and plain.converged
    assert fit.logll == pytest.approx(case.logll("all", fit.params.to_numpy(), fit.error_params.estimate), abs=1e-6)
    assert plain.logll == pytest.approx(case.logll("all", plain.params.to_numpy(), {"sig2": plain.sig2}), abs=1e-6)


def test_strips_and_em_reach_the_same_fit(monkeypatch):
    case, formula = error_case(), "flow ~ o_a + d_b + cost + intra + o_a:d_b"
    whole = case.fit(formula, **INDEPENDENT)
    monkeypatch.setattr(flow_lag, "_STRIPS_FROM", 0)
    monkeypatch.setattr(flow_lag, "_STRIP_CELLS", 50)
    pd.testing.assert_frame_equal(case.fit(formula, **INDEPENDENT).tidy(), whole.tidy(), rtol=1e-6)
    monkeypatch.undo()
    case = error_case(hidden=0.15)
    ml, em, filled = (case.fit(method=method, **INDEPENDENT) for method in ("ml", "em", "plug-in"))
    assert em.params.to_numpy() == pytest.approx(ml.params.to_numpy(), abs=1e-6) and filled.sig2 < ml.sig2


@pytest.mark.filterwarnings("ignore:With fixed effects")
@pytest.mark.parametrize("errors", ["independent", "correlated"])
@pytest.mark.parametrize(
    ("constraint", "hidden"), [("origin", None), ("destination", 0.2), ("both", None), ("both", 0.55)]
)
@pytest.mark.parametrize("options", UNEVEN, ids=str)
def test_fixed_effects_join_the_terms(options, constraint, hidden, errors):
    case = error_case(hidden=hidden, n=25 if hidden == 0.55 else 12, **options)
    fit, seen = case.fit("flow ~ cost", constraint=constraint, errors=errors), case.seen
    z = linalg.orth(fixed_dummies(case, constraint))

    def law(params, errors):
        mean, covariance = case.law("all", params, errors, case.x[:, 3:])
        weighted = np.linalg.solve(covariance[np.ix_(seen, seen)], z[seen])
        return mean + z @ np.linalg.solve(z[seen].T @ weighted, weighted.T @ (case.y - mean)[seen]), covariance

    def logll(params, errors):
        mean, covariance = law(params, errors)
        return normal_logpdf((case.y - mean)[seen], covariance[np.ix_(seen, seen)])

    if errors == "correlated":
        assert_is_the_peak(fit, logll)
    else:
        assert_is_maximum(fit, lambda point: logll(point[:-1], {"sig2": np.exp(point[-1])}), [np.log(fit.sig2)])
    mean, covariance = law(
        fit.params.to_numpy(), {"sig2": fit.sig2} if errors == "independent" else fit.error_params.estimate
    )
    assert fit.predict(conditional=False).to_numpy() == pytest.approx(mean, abs=1e-6)
    given = mean + covariance[:, seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], (case.y - mean)[seen])
    assert fit.imputed.estimate.to_numpy() == pytest.approx(given[~seen], abs=1e-6)
    if errors == "correlated":
        sides = [side for side in ("origin", "destination") if constraint in (side, "both")]
        levels = np.concatenate([fit.to_frame()[f"{side}_effect"] for side in sides])
        assert fixed_dummies(case, constraint) @ levels == pytest.approx(
            mean - fit.params["cost"] * case.x[:, 3], abs=1e-6
        )


def test_debias_is_the_likelihood_without_the_effects():
    case = error_case(hidden=0.1)
    fit, seen = case.fit("flow ~ cost", constraint="both", debias=True, **INDEPENDENT), case.seen
    z = linalg.orth(fixed_dummies(case, "both"))[seen]

    def logll(point):
        mean, covariance = case.law("all", point[:-1], {"sig2": np.exp(point[-1])}, case.x[:, 3:])
        rest, spread = (case.y - mean)[seen], covariance[np.ix_(seen, seen)]
        information = z.T @ np.linalg.solve(spread, z)
        rest = rest - z @ np.linalg.solve(information, z.T @ np.linalg.solve(spread, rest))
        return normal_logpdf(rest, spread) - np.linalg.slogdet(information / (2 * np.pi))[1] / 2

    assert_is_maximum(fit, logll, [np.log(fit.sig2)])


def test_predictions_residuals_and_zone_effects_are_the_dense_ones():
    case = error_case(kind="directed", standardize=False)
    fit = case.fit()
    mean, covariance = case.law("all", fit.params.to_numpy(), fit.error_params.estimate)
    a, z = operator(case.lags, fit.rho), np.hstack(dummies(case.shape))
    spread = np.linalg.solve(a, z)
    effects = (
        zone_covariance(*case.w, fit.error_params.estimate) @ spread.T @ np.linalg.solve(covariance, case.y - mean)
    )
    assert np.r_[fit.to_frame().origin_effect, fit.to_frame().destination_effect] == pytest.approx(effects, abs=1e-7)
    assert fit.predict().to_numpy() == pytest.approx(mean + spread @ effects, abs=1e-7)
    assert fit.predict(conditional=False).to_numpy() == pytest.approx(case.x @ fit.params[:4], abs=1e-7)
    assert fit.residuals.to_numpy() == pytest.approx(a @ (case.y - mean) - z @ effects, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "lags"),
    [*((each, "all") for each in SHAPES), *(({"kind": "nearest"}, lags) for lags in fc.LAGS[1:])],
    ids=str,
)
def test_counts_are_dense_expectation_propagations(options, lags):
    case = error_case(family="poisson", hidden=0.1, level=2.0, **options)
    fit = case.fit(lags=lags, unit=1)
    assert fit.converged and fit.rho.tolist() == pytest.approx(RESTRICTIONS[lags](fit.params.to_numpy()[4:]))
    assert fit.logll == pytest.approx(propagated(case.y, *law_of(case, fit, lags), 0, 0)[2], abs=0.1)
    centre, spread, _ = propagated(case.y, *law_of(case, fit, lags, flat=True), 0, 0)
    assert fit.fitted.to_numpy() == pytest.approx(np.exp(centre + np.diag(spread) / 2), rel=0.05)


@pytest.mark.parametrize(
    ("options", "constraint", "limit"),
    [
        (UNEVEN[0], None, 4),
        (UNEVEN[2], None, 0),
        (UNEVEN[0], "origin", 0),
        (UNEVEN[2], "origin", 0),
        (UNEVEN[1], "both", 0),
    ],
    ids=str,
)
def test_counts_solve_the_restricted_likelihood(options, constraint, limit):
    """With withheld flows, an exposure or fixed effects, under weights that do and do not keep constants."""
    case = error_case(family="poisson", n=14, level=2.2, **options)
    y, days = np.where(case.y < limit, np.nan, case.y), np.exp(np.random.default_rng(0).normal(0, 0.2, len(case.y)))
    flows = case.flows(case.table.assign(flow=y, days=days), censored_below=limit or None)
    fit = case.fit("flow ~ cost", flows, lags="origin+destination", constraint=constraint, exposure="days", unit=1)
    x = case.x[:, [0, 3]] if constraint is None else np.column_stack([fixed_dummies(case, constraint), case.x[:, 3]])
    errors = fit.error_params.estimate

    def posterior(rho):
        covariance = case.law("origin+destination", np.r_[0, 0, 0, 0, rho], errors)[1]
        return propagated(y, np.log(days), covariance + 1e3 * x @ x.T, 0, limit), covariance

    (centre, spread, top), covariance = posterior(fit.rho[:2])
    for shift in 0.1 * np.diag(fit.std_errors[-2:]):
        up, down = (posterior(fit.rho[:2] + each)[0][2] for each in (shift, -shift))
        assert abs(up - down) / 2 < 0.35 * np.sqrt(2 * top - up - down)  # within a third of a standard error
        assert (2 * top - up - down) / 0.1**2 > 0.7
    assert fit.fitted.to_numpy() == pytest.approx(np.exp(centre + np.diag(spread) / 2), rel=0.05)
    weights = 1e3 * np.linalg.solve(covariance + 1e3 * x @ x.T, x[:, -1])
    assert fit.params["cost"] == pytest.approx(weights @ (centre - np.log(days)), abs=0.05 * fit.std_errors["cost"])
    error = np.sqrt(1e3 - 1e3 * weights @ x[:, -1] + weights @ spread @ weights)
    assert error < fit.std_errors["cost"] < 1.1 * error


@pytest.mark.parametrize("options", [{}, {"kind": "directed", "standardize": False}], ids=str)
def test_huge_counts_give_the_gaussian_fit_of_their_logs(options):
    case = error_case(family="poisson", n=30, level=11.0, **options)
    counts, logs = (
        case.fit(unit=1, durbin=True),
        case.fit("log(flow) ~ o_a + d_b + cost", family="gaussian", durbin=True),
    )
    assert counts.converged and (abs(counts.params - logs.params) < 0.45 * logs.std_errors).all()
    assert counts.std_errors[1:].to_numpy() == pytest.approx(logs.std_errors[1:].to_numpy(), rel=0.15)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("options", [{"kind": "nearest"}, {"kind": "directed", "standardize": False}], ids=str)
def test_a_coefficient_is_an_effect_and_a_lagged_one_is_the_spillover(options, family):
    case = error_case(family=family, **options)
    fit, logs = case.fit("flow ~ o_a + d_a + cost", durbin=True), np.log if family == "poisson" else np.asarray
    change = np.random.default_rng(0).normal(size=12)
    by_origin, by_destination = (
        fit.params[name] * change + fit.params[f"W_{name}"] * case.w[0] @ change for name in ("o_a", "d_a")
    )
    moved = logs(fit.predict(case.zones.assign(a=case.zones.a + change))) - logs(fit.predict())
    assert np.asarray(moved) == pytest.approx(np.add.outer(by_origin, by_destination).ravel())
    found = fit.impacts(seed=0)
    assert found.estimate.to_numpy() == pytest.approx(
        flow_effects_by_differences(fit, case.zones, "a").mean(axis=0), rel=1e-5
    )
    if case.standardize:
        total, places = (
            fit.impacts(scale="elasticity", intervals="delta").loc["a", "total"],
            fit.params.filter(like="_a").index,
        )
        assert total.std_error == pytest.approx(np.sqrt(fit.cov.loc[places, places].to_numpy().sum()))
    assert case.fit().impacts(seed=0).loc["a", "network"][["estimate", "lower", "upper"]].tolist() == [0, 0, 0]


@pytest.mark.parametrize("constraint", [None, "both"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_converges_where_rho_adds_up_to_one(family, constraint):
    made = fc.simulate.gravity(49, rho=(0.55, 0.45, -1e-4), beta=(0, 0, 0, 0), sigma=0.3, seed=1)
    smooth, zones = made.data.matrix(), made.data.zones
    logs = (
        (smooth - smooth.mean(axis=None) + 4)
        .add(0.5 * zones.x, axis=0)
        .sub(0.3 * np.subtract.outer(*[zones.x.to_numpy()] * 2) ** 2)
    )
    flows = logs if family == "gaussian" else 0 * logs + np.random.default_rng(0).poisson(np.exp(logs))
    formula = "flow ~ I((o_x - d_x) ** 2)" + ("" if constraint else " + o_x")
    options = {"debias": bool(constraint)} if family == "gaussian" else {"unit": 1}
    fit = fc.gravity(
        formula,
        fc.Flows.from_matrix(flows, zones),
        family=family,
        model="error",
        errors="correlated",
        constraint=constraint,
        **options,
    )
    assert fit.converged and fit.rho.sum() > 1 - 2 * np.sqrt(fit.vm[-3:, -3:].sum())
    assert ("edge of its range" in " ".join(fit.notes)) == (fit.rho.sum() > 0.97)
    slope = fit.tidy().loc["I((o_x - d_x) ** 2)"]
    assert abs(slope.estimate + 0.3) < 3 * slope.std_error < 0.02
    assert np.isfinite(fit.predict(zones.assign(x=1.1 * zones.x))).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negbin"])
def test_the_whole_result(family):
    case = error_case(family=family, hidden=0.1, level=2.5)
    unit = {} if family == "gaussian" else {"unit": 1}
    fit = case.fit(durbin=True, **unit)
    assert list(fit.params.index) == ["Intercept", "o_a", "d_b", "cost", "W_o_a", "W_d_b", "rho_o", "rho_d", "rho_w"]
    assert pickle.loads(pickle.dumps(fit)).summary == fit.summary and "spatial error" in fit._repr_html_()
    assert fit.plot().axes and fit.plot_impacts("a").axes and fit.plot_impacts("cost").axes
    assert fit.predict(case.flows()).to_numpy() == pytest.approx(fit.predict().to_numpy())
    scores = fit.cross_validate(4, seed=0)
    assert scores.rmse["fitted"] < scores.rmse["plain"] and fit.placebo(2, seed=0).draws.tolist() == [2, 2]

    options = {"family": family, "errors": "correlated", "model": "error", "durbin": True} | unit
    accessed = case.zones.flowcount.gravity(case.formula, case.table, case.graphs[0], **options)
    zone_terms = {"x_origin": case.zones[["a"]], "x_destination": case.zones[["b"]]}
    positional = fc.arrays.Gravity(case.y, case.table[["cost"]], case.w[0], **zone_terms, **options)
    assert accessed.params.to_numpy() == pytest.approx(fit.params.to_numpy())
    assert (abs(positional.params[fit.params.index] - fit.params) < 0.4 * fit.std_errors).all()


@pytest.mark.parametrize("errors", ["independent", "correlated"])
def test_compare_ranks_the_two_models_and_tests_only_within_one(errors):
    made = fc.simulate.gravity(30, model="error", beta=(2, 1, 1, -2), sigma=0.3, errors=errors, seed=0)

    def fit(**options):
        return fc.gravity(made.formula, made.data, errors=errors, **options)

    fits = {"lag": fit(), "lag, durbin": fit(durbin=True), "error": fit(model="error"), "none": fit(lags="none")}
    fits |= {"error, origin": fit(model="error", lags="origin"), "error, durbin": fit(model="error", durbin=True)}
    table = fc.compare(fits)
    assert table.index[0].startswith("error") and table.against["lag"] == "lag, durbin"
    assert table.against[["error", "error, origin", "none"]].tolist() == ["error, durbin"] * 3
    assert table.df[["error", "error, origin", "none"]].tolist() == [2, 4, 5]
    apart = [fits["error, origin"], fits["lag, durbin"], fit(model="error", lags="destination", durbin=True)]
    assert fc.compare(apart).against.isna().all() and "origin error" in fc.compare(apart).index.str[:12]


def test_the_simulator_leaves_the_terms_where_they_are():
    made = fc.simulate.gravity(9, model="error", sigma=1e-9, beta=(1, 0.5, 0.4, 0), seed=0)
    x = made.data.zones.x.to_numpy()
    assert made.data.matrix().to_numpy() == pytest.approx(1 + np.add.outer(0.5 * x, 0.4 * x), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": "eror"}, "Did you mean 'error'"),
        ({"family": "poisson"} | INDEPENDENT, 'errors="correlated"'),
        ({"method": "plug-in", "constraint": "both", "standardize": False} | INDEPENDENT, 'method="ml"'),
    ],
    ids=str,
)
def test_options_that_do_not_apply(options, words):
    with warnings.catch_warnings(), pytest.raises(fc.InputError, match=words):
        warnings.simplefilter("ignore", fc.DataWarning)
        error_case().fit(**options)
