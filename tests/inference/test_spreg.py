"""spreg's results in our functions, ours in spreg's helpers, and the array-style faces."""

import numpy as np
import pandas as pd
import pytest
import spreg

import pysal_flowcount as fc
from pysal_flowcount.models.linear import spreg_fit

from ..oracles import FlowCase, islands_expected, zone_effects_by_differences
from ..regions import dense_weights, graph, region, standardised


def sample(kind="directed", n=70):
    zones = region(n)
    links = dense_weights(zones, kind)
    noise = np.random.default_rng(1).normal(size=n)
    zones["y"] = np.linalg.solve(np.eye(n) - 0.4 * standardised(links), 1 + 2 * zones.a - zones.b + noise)
    w = graph(standardised(links), zones.index)
    ordered = zones.loc[w.unique_ids]
    return zones, w, ordered[["y"]], ordered[["a", "b"]]


NATIVE = {
    "ML_Lag": lambda y, x, w: spreg.ML_Lag(y, x, w),
    "two lags of x": lambda y, x, w: spreg.ML_Lag(y, x, w, slx_lags=2),
    "lag of one x": lambda y, x, w: spreg.ML_Lag(y, x, w, slx_lags=1, slx_vars=[False, True]),
    "GM_Lag": lambda y, x, w: spreg.GM_Lag(y, x, w=w),
    "GM Durbin": lambda y, x, w: spreg.GM_Lag(y, x, w=w, slx_lags=1),
    "GM_Combo": lambda y, x, w: spreg.GM_Combo_Het(y, x, w=w),
    "ML_Error": lambda y, x, w: spreg.ML_Error(y, x, w),
    "Durbin error": lambda y, x, w: spreg.ML_Error(y, x, w, slx_lags=1),
    "GM_Error": lambda y, x, w: spreg.GM_Error(y, x, w),
    "GMM_Error": lambda y, x, w: spreg.GMM_Error(y, x, w),
    "GMM_Error with a lag": lambda y, x, w: spreg.GMM_Error(y, x, w, add_wy=True, estimator="hom", slx_lags=1),
    "SLX": lambda y, x, w: spreg.OLS(y, x, w=w, slx_lags=1),
}


@pytest.mark.parametrize("kind", ["directed", "islands"])
@pytest.mark.parametrize("name", list(NATIVE))
def test_impacts_of_native_models_match_the_dense_formula(name, kind):
    _, w, y, x = sample(kind)
    model, dense = NATIVE[name](y, x, w), w.sparse.toarray()
    found = dict(zip(getattr(model, "name_z", model.name_x), model.betas.ravel(), strict=True))
    table, by_zone = fc.impacts(model, w, seed=0), fc.impacts(model, w, by_zone=True)
    for term in ("a", "b"):
        push = found[term] * np.eye(70) + found.get(f"W_{term}", 0) * dense + found.get(f"W2_{term}", 0) * dense @ dense
        effect = np.linalg.solve(np.eye(70) - found.get("W_y", 0) * dense, push)
        expected = np.column_stack([np.diag(effect), effect.sum(axis=1) - np.diag(effect), effect.sum(axis=1)])
        assert by_zone[term].to_numpy() == pytest.approx(expected, abs=1e-9)
        assert table.loc[term, "estimate"].to_numpy() == pytest.approx(expected.mean(axis=0), abs=1e-9)
    assert by_zone.index.equals(y.index) and (table["lower"] <= table["upper"]).all()


def test_intervals_are_those_of_dense_draws():
    _, w, y, x = sample()
    model, dense = spreg.ML_Lag(y, x, w), w.sparse.toarray()
    draws = np.random.default_rng(1).multivariate_normal(model.betas.ravel(), model.vm, 3000)
    totals = [beta * np.linalg.solve(np.eye(70) - rho * dense, np.ones(70)).mean() for _, beta, _, rho in draws]
    found = fc.impacts(model, w, draws=5000, seed=0).loc[("a", "total")]
    assert found[["std_error", "lower", "upper"]].tolist() == pytest.approx(
        [np.std(totals), *np.quantile(totals, [0.025, 0.975])], rel=0.04
    )


def test_the_wrong_weights_are_refused():
    zones, w, y, x = sample()
    model = spreg.ML_Lag(y, x, w)
    for other, message in [(None, "Pass w"), (fc.weights.default(zones), "not the weights")]:
        with pytest.raises(fc.InputError, match=message):
            fc.impacts(model, other)
    with pytest.raises(fc.InputError, match="not supported"):
        fc.impacts("a model")


def test_native_and_own_results_share_one_table():
    zones, w, y, x = sample()
    ours = {model: fc.linear("y ~ a + b", zones, w, model=model) for model in ("ols", "lag", "error", "durbin")}
    table = fc.compare(*ours.values(), spreg.ML_Lag(y, x, w), spreg.ML_Error(y, x, w), spreg.OLS(y, x), w=w)
    for theirs, own in [("ML_Lag", "lag"), ("ML_Error", "error"), ("OLS", "ols")]:
        assert table.loc[theirs, "aic"] == pytest.approx(ours[own].aic)
        assert table.loc[[theirs, own], "against"].tolist() == ["durbin"] * 2
    assert table.loc[["lag", "error", "ols"], "df"].tolist() == [2, 2, 3]
    assert fc.compare(ours["lag"], ours["error"])["lr"].isna().all()
    assert fc.compare(ours["ols"], spreg.ML_Error(y, x, w)).loc["ols", "df"] == 1
    counts = fc.count_lag("y ~ a", zones.assign(y=zones.y.abs().round()), w)
    for other, message in [
        *((fit, "no likelihood") for fit in (spreg.GM_Lag(y, x, w=w), spreg.GMM_Error(y, x, w))),
        (counts, "different kinds"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            fc.compare(ours["lag"], other)
    assert len(fc.plot_fit(spreg.ML_Lag(y, x, w), zones, w).axes) == 4


@pytest.mark.parametrize("model", ["lag", "durbin", "error", "ols"])
def test_linear_impacts_are_differences_of_predictions(model, capsys):
    zones, w, _, _ = sample("islands", 30)
    with islands_expected("islands"):
        fit = fc.linear("y ~ a + b", zones, w, model=model)
    expected = zone_effects_by_differences(fit.predict, zones, "a")
    assert fit.impacts(by_zone=True)["a"].to_numpy() == pytest.approx(expected, abs=1e-6)
    assert capsys.readouterr().out == "" and type(fit.spreg).__module__.startswith("spreg")


@pytest.mark.parametrize("model", ["lag", "durbin", "error"])
def test_weights_that_are_not_standardised_have_their_own_range(model):
    zones, w, _, _ = sample()
    tenth = w.sparse.toarray() / 10
    expected, fit = (
        fc.linear("y ~ a + b", zones, w, model=model),
        fc.linear("y ~ a + b", zones.loc[w.unique_ids], tenth, model=model, standardize=False),
    )
    assert (fit.rho, fit.logll) == pytest.approx((10 * expected.rho, expected.logll))
    assert fit.params.filter(like="W_").to_numpy() == pytest.approx(
        10 * expected.params.filter(like="W_").to_numpy(), rel=1e-5
    )
    assert fit.predict().to_numpy() == pytest.approx(expected.predict().loc[w.unique_ids].to_numpy(), abs=1e-5)


@pytest.mark.parametrize("model", ["lag", "durbin", "error"])
def test_spregs_own_method_follows_the_size(model, monkeypatch):
    zones, w, _, _ = sample(n=200)
    assert fc.linear("y ~ a + b", zones, w, model=model).spreg.method == "FULL"
    monkeypatch.setattr(spreg_fit, "_FULL_UP_TO", 100)
    monkeypatch.setattr(spreg_fit, "_LIKELIHOOD_UP_TO", 100)
    assert fc.linear("y ~ a + b", zones, w, model=model, method="ml").spreg.method == "LU"
    fit = fc.linear("y ~ a + b", zones, w, model=model)
    assert fit.logll is not None and "_spreg" not in vars(fit)
    with pytest.warns(fc.InferenceWarning, match="GM"):
        assert type(fit.spreg).__name__.startswith("GM_")
    assert fit.spreg is fit.spreg


def test_each_listed_spreg_helper_accepts_our_results():
    made = fc.simulate.count_lag(100, seed=0)
    w = fc.weights.default(made.data).transform("r").to_W()
    fit = fc.arrays.CountLag(
        made.data[["y"]].to_numpy(), made.data[["x1", "x2"]].to_numpy(), w, name_y="a count", name_ds="made"
    )
    assert fit.name_x == ["Intercept", "var_1", "var_2", "rho"] and fit.name_y == "a count"
    assert fit.params.to_numpy() == pytest.approx(fc.count_lag(made.formula, made.data).params.to_numpy())
    assert (spreg.akaike(fit), spreg.schwarz(fit)) == pytest.approx((fit.aic, fit.bic))
    assert spreg.se_betas(fit) == pytest.approx(fit.std_err)
    assert np.array(spreg.t_stat(fit, z_stat=True)) == pytest.approx(np.array(fit.z_stat))
    u = fit.residuals.to_numpy()
    assert pytest.approx(u @ w.sparse @ u / (u @ u)) == spreg.MoranRes(fit, w).I
    assert not hasattr(fit, "xtxi") and list(fit.output["var_names"]) == fit.name_x


def test_array_faces_take_w_as_given_and_by_position():
    made = fc.simulate.count_lag(100, seed=0)
    plain = fc.arrays.CountLag(made.data.y, made.data[["x1", "x2"]], made.w)
    assert fc.arrays.CountLag(
        made.data.y.sort_index(ascending=False).set_axis(made.data.index)[::-1], made.data[["x1", "x2"]], 2 * made.w
    ).rho == pytest.approx(plain.rho / 2)
    with pytest.raises(fc.InputError, match="100 rows"):
        fc.arrays.CountLag(made.data.y[1:], made.data[["x1"]], made.w)


def test_the_other_array_faces_equal_the_labelled_calls():
    case = FlowCase("nearest", hidden="diagonal")
    found = fc.arrays.Gravity(
        case.y.reshape(11, 11),
        case.cost,
        case.w,
        x_origin=case.zones[["a"]],
        x_destination=case.zones[["b"]],
        name_x=["cost"],
    )
    pd.testing.assert_frame_equal(found.tidy().sort_index(), case.fit().tidy().sort_index(), rtol=1e-5)
    made = fc.simulate.simultaneous(seed=0)
    found = fc.arrays.Simultaneous(
        made.data[["people", "jobs"]], (made.data[["housing"]], made.data[["industry"]]), made.w
    )
    pd.testing.assert_frame_equal(found.tidy(), made.data.flowcount.simultaneous(*made.formula, *made.w).tidy())
    made = fc.simulate.esf_logit(200, seed=0)
    found = fc.arrays.ESFLogit(made.data.land_use.to_numpy(), made.data[["x1", "x2"]], made.w, penalty=3)
    pd.testing.assert_frame_equal(found.tidy(), made.data.flowcount.esf_logit(made.formula, penalty=3).tidy())


@pytest.mark.parametrize(
    ("model", "options", "title"),
    [
        ("OLS", {}, "Linear model"),
        ("ML_Lag", {}, "Spatial lag model"),
        ("ML_Lag", {"slx_lags": 1}, "Spatial Durbin model"),
        ("ML_Error", {"slx_lags": 1}, "Spatial Durbin error model"),
        ("GM_Combo_Het", {}, "Spatial lag and error model"),
    ],
)
def test_a_figure_is_titled_by_the_model_and_not_by_its_class(model, options, title):
    zones = fc.simulate.count_lag(64, seed=0).data
    w = fc.weights.default(zones).transform("r").to_W()
    fit = getattr(spreg, model)(zones[["y"]] * 1.0, zones[["x1", "x2"]], w=w, **options)
    assert fc.plot_fit(fit, zones, w).get_suptitle() == f"{title}: y"
