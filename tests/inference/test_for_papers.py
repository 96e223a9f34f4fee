"""Wald tests, regression tables, single panels, and what a printed map carries."""

import re
from functools import cache

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pyproj import Geod

import pysal_flowcount as fc

from ..regions import region


@cache
def fits():
    tokyo = fc.datasets.tokyo_mortality()
    tokyo["age_group"] = pd.qcut(tokyo.elderly, 2, labels=["not_old", "old & grey"])
    tokyo["jobless_%"] = tokyo.unemployment
    flows, system, cells = (
        fc.simulate.gravity(16, seed=0),
        fc.simulate.simultaneous(seed=0),
        fc.simulate.esf_logit(225, seed=0),
    )
    return {
        "gravity": fc.gravity("flow ~ o_x + log(distance)", flows.data, constraint="destination", debias=True),
        "risk": fc.count_lag("deaths ~ `jobless_%` * C(age_group)", tokyo, exposure="expected", errors="correlated"),
        "counts": fc.count_lag("deaths ~ home_owners", tokyo, exposure="expected"),
        "linear": fc.linear("unemployment ~ home_owners + age_group", tokyo, model="durbin"),
        "system": fc.simultaneous(*system.formula, system.data, *system.w),
        "logit": fc.esf_logit(cells.formula, cells.data),
    }


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("a = b", "a = b"),
        ("a = b = 0", "a = 0, b = 0"),
        (["`a` + 2 * b=-1e-1", "Intercept"], "a + 2 * b = -0.1, Intercept = 0"),
        ("1e6 * a + b = 0, a = 0", "a = 0, b = 0"),
        ("a = b, b = a, `a:b` = 1", "a = b, a:b = 1"),
    ],
)
def test_wald_tests_are_statsmodels(ours, theirs):
    zones = region(60).rename(columns={"size": "y"})
    found, peer = fc.linear("y ~ a * b", zones, model="ols"), smf.ols("y ~ a * b", zones).fit()
    expected, test = peer.wald_test(theirs, use_f=False, scalar=True), found.wald_test(ours)
    assert (test.statistic, test.df, test.p_value) == pytest.approx(
        (expected.statistic, expected.df_denom, expected.pvalue)
    )


def test_every_model_tests_a_parameter_as_its_table_does():
    for fit in fits().values():
        assert fit.wald_test(f"`{fit.name_x[-1]}` = 0").p_value == pytest.approx(fit.tidy().p_value.iloc[-1])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("rho_x = 0", "Did you mean"),
        ("rho_o * rho_d = 0", "cannot be read"),
        ("rho_o =", "cannot be read"),
        ("rho_o > 0", "cannot be read"),
        ("rho_o = 1, rho_o = 2", "contradicts"),
        ("rho_o = rho_o", "restricts nothing"),
        ("", "must be a string"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(hypothesis, message):
    with pytest.raises(fc.InputError, match=message):
        fits()["gravity"].wald_test(hypothesis)


def test_a_table_holds_every_estimate_and_nothing_that_latex_would_stop_at():
    table = maketables.ETable(list(fits().values()))
    tex = table.make(type="tex")
    for fit in fits().values():
        assert all(f"{value:.3f}" in tex for value in [*fit.params, *fit.std_errors] if abs(value) > 1e-3)
    rows = table.df.droplevel(0)
    assert not re.search(r"[_%&#$^]", " ".join([*rows.index, *table.df.columns.get_level_values(0)]))
    assert rows.loc["destination"].tolist() == ["x", *"-----"]
    assert rows.loc["Checks"].tolist() == [
        "failed" if fit.diagnostics().failed.any() else "passed" for fit in fits().values()
    ]
    assert "rho (origin)" in table.make(type="gt").as_raw_html() and table.make(type="docx").tables


def test_estimates_are_drawn_with_their_intervals():
    first, second = fits()["counts"], fits()["linear"]
    ax = fc.plot.estimates({"$a$": first, "b": second}, terms=["rho", "home_owners"])
    assert [text.get_text() for text in ax.get_yticklabels()] == ["rho", "home_owners"]
    ends = np.array(ax.collections[1].get_segments())[:, :, 0]
    assert ends == pytest.approx(second.conf_int().loc[["home_owners", "rho"]].to_numpy())
    impacts = second.impacts(terms="home_owners", seed=0)
    assert fc.plot.estimates(impacts, terms="total").lines[-1].get_xdata().tolist() == [impacts.estimate.iloc[-1]]
    with pytest.raises(fc.InputError, match="Did you mean 'rho'"):
        fc.plot.estimates([first], terms="rh0")


@pytest.mark.parametrize(
    ("name", "kind", "title"),
    [
        ("risk", "relative_risk", "Relative risk"),
        ("counts", "residual", "Pearson residual"),
        ("linear", "fit", "Observed against fitted"),
        ("system", "residual_jobs", "Residual of jobs"),
        ("logit", "p_c1", "c1"),
        ("logit", "ordinary", "Ordinary logit"),
    ],
)
def test_every_result_draws_one_panel(name, kind, title):
    fit, ax = fits()[name], plt.subplots()[1]
    assert fit.plot(kind, ax=ax) is ax and ax.get_title() == title
    with pytest.raises(fc.InputError, match="Name it too"):
        fit.plot(ax=ax)
    with pytest.raises(fc.InputError, match=kind):
        fit.plot("nothing")


def test_the_map_of_risk_takes_a_threshold():
    fit = fits()["risk"]
    ax = fit.plot("exceedance", threshold=1.1)
    expected = fc.plot.choropleth(
        fit.to_frame(), fit.relative_risk(1.1).exceedance, bins=[0, 0.05, 0.2, 0.8, 0.95, 1], cmap="RdBu_r"
    )
    assert ax.get_title().endswith("exceeds 1.1")
    assert np.array_equal(*([c.get_facecolor() for c in each.collections] for each in (ax, expected)))
    with pytest.raises(fc.InputError, match="correlated"):
        fits()["counts"].plot(threshold=1.1)


@pytest.mark.parametrize("crs", [4326, 3857, 2263])
def test_a_scale_bar_is_true_on_the_ground(crs):
    zones = region(12).set_crs(32618, allow_override=True)
    zones = zones.set_geometry(zones.translate(5e5, 45e5))
    ax = fc.plot.scale_bar(fc.plot.choropleth(zones, "a", crs=crs), 20)
    width, centre = (
        ax.artists[0].size_bar.get_children()[0].get_width(),
        zones.to_crs(crs).dissolve().envelope.representative_point(),
    )
    start, end = (centre.translate(shift).to_crs(4326).iloc[0] for shift in (0, width))
    assert Geod(ellps="WGS84").inv(start.x, start.y, end.x, end.y)[2] == pytest.approx(20_000, rel=2e-3)
    assert ax.artists[0].txt_label.get_text() == "20 km"


def test_names_go_on_their_zones_in_any_panel():
    regions, moves = fc.datasets.austria_migration()
    ax = fc.plot.zone_names(fc.plot.flows(fc.Flows(moves, regions), crs=3035), ["AT13", "Burgenland"])
    assert [text.get_text() for text in ax.texts][-2:] == [regions.name["AT13"], "Burgenland"]
    assert regions.to_crs(3035).cx[ax.texts[-1].xy].index.tolist() == ["AT11"]
    panel = fc.plot.scale_bar(fc.plot.zone_names(fits()["gravity"].plot().axes[0], {"z03": "$5 town"}))
    assert panel.texts[-1].get_text() == "$5 town" and not panel.texts[-1].get_parse_math()
    with pytest.raises(fc.InputError, match="Did you mean 'Burgenland'"):
        fc.plot.zone_names(ax, "Burgenlnd")
    with pytest.raises(fc.InputError, match="map of this package"):
        fc.plot.scale_bar(plt.subplots()[1])


def test_every_zone_can_be_classed():
    zones = region(60)
    w = fc.weights.default(zones)
    every, some = (fc.clusters(zones.a, w, statistic="geary", alpha=alpha, seed=0).cluster for alpha in (1, 0.1))
    significant = some != "Not significant"
    assert every.notna().all() and significant.any() and every[significant].tolist() == some[significant].tolist()


def test_the_bias_of_ols_at_chosen_parameters_is_that_of_a_simulation():
    made, fit, rng = fc.simulate.simultaneous(seed=0), fits()["system"], np.random.default_rng(0)
    chosen, sig2 = {("people", "rho"): 1.0, ("jobs", "industry"): 0.75}, {"people": 9.0, "jobs": 4.0}
    truth = np.array(list((fit.params.to_dict() | chosen).values()))
    (f, g), n = (each.toarray() for each in made.w), 200
    x = [np.c_[np.ones(n), made.data[name]] for name in ("housing", "industry")]
    inverse = np.linalg.inv(np.block([[np.eye(n), -truth[2] * f], [-truth[5] * g, np.eye(n)]]))
    found = []
    for _ in range(1500):
        first, second = np.split(
            inverse @ np.r_[x[0] @ truth[:2] + rng.normal(0, 3, n), x[1] @ truth[3:5] + rng.normal(0, 2, n)], 2
        )
        sides = (np.c_[x[0], f @ second], first), (np.c_[x[1], g @ first], second)
        found.append(np.concatenate([np.linalg.lstsq(z, y)[0] for z, y in sides]) - truth)
    error = np.std(found, axis=0) / np.sqrt(len(found))
    bias = fit.ols_bias(chosen, sig2=sig2).to_numpy()
    assert (abs(bias - np.mean(found, axis=0)) < 3 * error + 0.1 * abs(bias)).all() and (bias > 8 * error)[[2, 5]].all()


def test_the_variance_ratio_at_chosen_parameters():
    fit = fits()["system"]
    nothing = {("people", "rho"): 0, ("jobs", "rho"): 0}
    for cov in ("paper", "classical"):
        assert fit.variance_ratio(nothing, cov=cov).to_numpy() == pytest.approx(1)
        assert fit.variance_ratio(fit.params, cov=cov).to_numpy() == pytest.approx(
            fit.variance_ratio(cov=cov), rel=0.03
        )
    for params, message in [({("people", "rho"): 9}, "unstable"), ({"rho": 1}, "cannot set 'rho'")]:
        with pytest.raises(fc.InputError, match=message):
            fit.ols_bias(params)


def test_a_table_says_when_a_likelihood_counts_in_another_unit():
    made = fc.simulate.gravity(25, family="poisson", errors="correlated", seed=0)
    fits = [fc.gravity(made.formula, made.data, family="poisson", errors="correlated", unit=unit) for unit in (1, 3)]
    assert "Unit of counts" not in maketables.ETable(fits[:1]).make(type="tex")
    assert list(maketables.ETable(fits).df.xs("Unit of counts", level=-1).iloc[0]) == ["-", "3"]


@pytest.mark.parametrize("seed", [0, 1])
def test_an_impact_that_is_a_coefficient_has_its_interval_whatever_the_seed(seed):
    made = fc.simulate.count_lag(seed=0, errors="correlated", model="error")
    fit = fc.count_lag(made.formula, made.data, errors="correlated", model="error", durbin=True)
    impacts, columns = (
        fit.impacts(scale="elasticity", seed=seed),
        ["estimate", "std_error", "lower", "upper", "p_value"],
    )
    assert impacts.loc[("x1", "direct"), columns].tolist() == pytest.approx(fit.tidy().loc["x1", columns].tolist())
    pd.testing.assert_frame_equal(impacts, fit.impacts(scale="elasticity", intervals="delta"), rtol=1e-6)
    lagged = fc.count_lag(made.formula, made.data, errors="correlated")
    one, other = (lagged.impacts(scale="elasticity", seed=each).upper for each in (seed, 2))
    assert (one != other).all()
