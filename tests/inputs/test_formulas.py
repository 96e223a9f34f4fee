"""Formulas mean the same in a fit and in a prediction, and their slips are named."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pysal_flowcount as fc

from .. import families

ZONES, TABLE, W = families.make()


def ols(terms, data=ZONES):
    return fc.linear(f"y ~ {terms}", data, W, model="ols")


@pytest.mark.parametrize("levels", [[1, 2, 3], [0.5, 1.5, 2.5], [3, 1, 2]])
@pytest.mark.parametrize("terms", ["band", "C(band)", "a:band"])
def test_a_category_given_back_as_plain_numbers(levels, terms):
    data = ZONES.assign(band=pd.Categorical(np.resize(levels, 45), levels))
    fit, chosen = ols(terms, data), (data.band == levels[2]).to_numpy()
    assert fit.predict(data.assign(band=levels[2]))[chosen].to_numpy() == pytest.approx(fit.predict()[chosen])
    pd.testing.assert_series_equal(fit.predict(data.assign(band=data.band.astype(float))), fit.predict())
    with pytest.raises(fc.InputError, match="Keep the fitted categories"):
        fit.predict(data.assign(band=7))


def test_numbers_given_back_as_categories_or_text():
    data = ZONES.assign(rooms=np.resize([1, 2, 3], 45))
    fit = ols("rooms", data)
    pd.testing.assert_series_equal(fit.predict(data.astype({"rooms": "category"})), fit.predict())
    with pytest.raises(fc.InputError, match="fitted as numbers"):
        fit.predict(data.astype({"rooms": str}))


def test_the_same_on_flows():
    zones = ZONES.assign(band=pd.Categorical(np.resize([1, 2, 3], 45)))
    table = TABLE.assign(ring=pd.Categorical(np.resize([1, 2], len(TABLE))))
    fit = fc.gravity("flow ~ o_band + ring", fc.Flows(table, zones), W)
    pd.testing.assert_series_equal(fit.predict(zones.astype({"band": int})), fit.predict())
    pd.testing.assert_series_equal(fit.predict(table.astype({"ring": int})), fit.predict())


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("scale(`rent ($)`) + scale(`rent (%)`)", lambda a, b: [a, b]),
        (
            "I(center(`rent ($)`) * center(`rent (%)`))",
            lambda a, b: [(a - ZONES.a.mean()) * (b - ZONES["size"].mean())],
        ),
        ("I(center(a) * center(a))", lambda a, b: [(a - ZONES.a.mean()) ** 2]),
        ("I(center(Q('rent ($)')) * center(Q('rent ($)')))", lambda a, b: [(a - ZONES.a.mean()) ** 2]),
        ("I(scale(a) + scale(a) ** 2):size", lambda a, b: [((z := (a - ZONES.a.mean()) / ZONES.a.std()) + z**2) * b]),
    ],
)
def test_each_transform_keeps_its_own_constants(terms, by_hand):
    def named(frame):
        return frame.assign(**{"rent ($)": frame.a, "rent (%)": frame["size"]})

    def design(frame):
        return np.column_stack([np.ones(45), *by_hand(frame.a, frame["size"])])

    fit, changed = ols(terms, named(ZONES)), ZONES.assign(a=2 * ZONES.a + 1, size=ZONES["size"] + 5)
    expected = design(changed) @ np.linalg.lstsq(design(ZONES), ZONES.y)[0]
    assert fit.predict(named(changed)).to_numpy() == pytest.approx(expected)
    assert "_column" not in fit.summary


@pytest.mark.parametrize(
    ("column", "unit"),
    [
        (lambda values: [f"${value:,.2f}" for value in values], r"\$"),
        (lambda values: pd.to_timedelta(values, "min"), "minutes"),
        (lambda values: [f"{value // 60}:{value % 60:02d}" for value in values], "minutes"),
    ],
)
def test_money_and_durations_in_a_frame_are_numbers(column, unit):
    values = np.resize([30, 95, 1250], 45)
    data = ZONES.assign(cost=column(values))
    with pytest.warns(fc.DataWarning, match=f"read as numbers in {unit}"):
        fit = ols("log(cost)", data)
    pd.testing.assert_series_equal(fit.params, ols("log(cost)", ZONES.assign(cost=values)).params)
    pd.testing.assert_series_equal(fit.predict(data), fit.predict())
    assert ols("C(cost)", data).k == 3


def test_booleans_combine():
    data = ZONES.assign(high=ZONES.a > 0)
    for terms, values in [
        ("flag & high", data.flag & data.high),
        ("flag | ~high", data.flag | ~data.high),
        ("flag & (b > 0)", data.flag & (data.b > 0)),
    ]:
        assert ols(f"I({terms})", data).params.tolist() == pytest.approx(
            ols("x", data.assign(x=values)).params.tolist()
        )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(a^2)", r"not a power.*x\*\*2"),
        ("a | kind", r"fixed effects.*C\(column\)"),
        ("lag(a)", "row before.*durbin"),
        ("I(a > 0 & b > 0)", "brackets around comparisons"),
        ("day", "holds dates.*dt.year"),
        ("path", "holds lists"),
    ],
)
def test_slips_are_named(terms, message):
    data = ZONES.assign(day=pd.date_range("2020-01-01", periods=45), path=[[1, 2]] * 45)
    with pytest.raises(fc.InputError, match=message):
        ols(terms, data)


def test_a_dot_stands_for_the_tables_other_columns():
    assert list(fc.gravity("log1p(flow) ~ . + o_a", fc.Flows(TABLE, ZONES), W).params.index[:3]) == [
        "Intercept",
        "cost",
        "o_a",
    ]
    with pytest.raises(fc.InputError, match="there are none"):
        fc.gravity("flow ~ .", fc.Flows(TABLE.drop(columns="cost"), ZONES), W)
    with pytest.raises(fc.InputError, match='constraint="both"'):
        fc.gravity("flow ~ cost | origin + destination", fc.Flows(TABLE, ZONES), W)


APART = TABLE[TABLE.origin != TABLE.destination].assign(km=lambda table: np.exp(table.cost))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("within", ["absent", "zero"])
def test_without_lags_unobserved_pairs_need_no_cost(family, within):
    table = APART if within == "absent" else pd.concat([APART, TABLE.drop(APART.index).assign(km=0.0)])
    flows = fc.Flows(table, ZONES, intrazonal="missing")
    fit = fc.gravity("flow ~ o_a + log(km)", flows, family=family, lags="none")
    rows, law = APART.join(ZONES.add_prefix("o_"), on="origin"), getattr(sm.families, family.title())()
    expected = sm.formula.glm("flow ~ o_a + np.log(km)", rows, family=law).fit()
    assert fit.params.to_numpy() == pytest.approx(expected.params) and "get no prediction" in " ".join(fit.notes)
    for found in (fit.fitted, fit.predict(), fit.predict(ZONES)):
        assert found.dropna().to_numpy() == pytest.approx(expected.fittedvalues)
    assert fit.imputed.isna().all(axis=None) and len(fit.plot().axes) and len(fit.cross_validate(2, seed=0)) == 2
    if family == "poisson":
        assert fit.impacts(intervals="delta").estimate["a", "total"] == pytest.approx(
            fit.params["o_a"] * APART.flow.sum() / 45**2
        )


def test_constrained_totals_are_those_of_the_pairs_that_have_costs():
    fit = fc.gravity("flow ~ log(km)", fc.Flows(APART, ZONES), family="poisson", lags="none", constraint="both")
    changed = fit.predict(APART.assign(km=APART.km**0.5))
    assert changed.groupby("origin").sum()[ZONES.index].to_numpy() == pytest.approx(
        APART.groupby("origin").flow.sum()[ZONES.index]
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_nor_do_they_with_correlated_errors(family):
    flows, options = fc.Flows(APART, ZONES), {"family": family, "lags": "none", "errors": "correlated"}
    options |= {"unit": 1} if family == "poisson" else {}
    bare, filled = (fc.gravity("flow ~ o_a + log(km)", each, W, **options) for each in (flows, flows.fillna({"km": 9})))
    assert (np.abs(bare.params - filled.params) < 0.05 * bare.std_errors).all()


def test_with_lags_the_error_gives_the_line_that_fills_them():
    flows = fc.Flows(APART, ZONES)
    with pytest.raises(fc.InputError, match=r'flows.fillna\(\{"km": "distance"\}\).*lags="none"'):
        fc.gravity("flow ~ log(km)", flows, W)
    filled, scale = flows.fillna({"km": "distance"}), np.nanmedian(flows.matrix("km") / flows.matrix("distance"))
    assert np.diag(filled.matrix("km")) == pytest.approx(scale * np.diag(flows.matrix("distance")))
    assert fc.gravity("flow ~ log(km)", filled, W).converged and np.isnan(np.diag(flows.matrix("km"))).all()
    for values, message in [
        ({"kms": 1}, "Did you mean"),
        ({"km": "miles"}, "to fill from"),
        ({"km": None}, "a number"),
        (3, "dict"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            flows.fillna(values)


def test_a_reused_basis_says_where_it_was_cut():
    made = fc.simulate.esf_logit(400, seed=0)
    basis = fc.moran_eigenvectors(made.data, max_vectors=20)
    notes = " ".join(fc.esf_logit(made.formula, made.data, vectors=basis).notes)
    assert f"cut at {basis.vectors.shape[1]} when" in notes and "1,000" not in notes


def test_a_formula_may_convert_a_column_itself():
    data = ZONES.assign(
        day=pd.date_range("2000-01-01", periods=45, freq="100D"), fare=[f"${at % 7}" for at in range(45)]
    )
    found = ols("I(day.dt.year) + I(fare.str[1:].astype(float)) + I(a.apply(lambda b: b**2))", data)
    expected = ols("p + q + I(a**2)", data.assign(p=data.day.dt.year, q=np.arange(45) % 7))
    assert found.params.tolist() == pytest.approx(expected.params.tolist())


@pytest.mark.filterwarnings("ignore:'time' was read as numbers")
def test_durations_can_be_filled_and_changed():
    table = APART.assign(time=pd.to_timedelta((10 * APART.km).round() + 1, "min"))
    flows = fc.Flows(table, ZONES)
    assert fc.gravity("flow ~ log(time)", flows.fillna({"time": "distance"}), W).converged
    fit = fc.gravity("flow ~ time", flows, lags="none")
    changed = fit.predict(table.iloc[:3].assign(time=table.time.dt.total_seconds() / 60 + 1)) - fit.predict()
    assert changed.sum() == pytest.approx(3 * fit.params["time"])


def test_a_prediction_in_another_unit_is_refused():
    with pytest.warns(fc.DataWarning):
        fit = ols("reach", ZONES.assign(reach=[f"{at} km" for at in range(45)]))
    with pytest.raises(fc.InputError, match="fitted in km"):
        fit.predict(ZONES.assign(reach="1500 m"))


def test_a_column_named_by_a_word_that_python_reserves():
    data = ZONES.assign(**{"yield": np.exp(ZONES.a)})
    with pytest.raises(fc.InputError, match=r"write Q\('yield'\)"):
        ols("log(`yield`)", data)
    assert ols("log(Q('yield'))", data).params.to_numpy() == pytest.approx(ols("a", data).params.to_numpy())
