"""What must hold for every family, and for frames as users really have them."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import pysal_flowcount as fc

from .families import FAMILIES, N, fit, make
from .oracles import FlowCase
from .regions import dense_weights, graph

ZONES, TABLE, W = make()
families = pytest.mark.parametrize("family", FAMILIES)


def assert_same_numbers(first, second, scale=1.0):
    assert first.params.to_numpy() * scale == pytest.approx(second.params.to_numpy(), rel=2e-5, abs=1e-7)
    assert first.std_err * scale == pytest.approx(second.std_err, rel=2e-5)
    assert first.logll == pytest.approx(second.logll)


@families
@pytest.mark.parametrize(
    "rename", [lambda name: f"地区{name[::-1]}", lambda name: 1000 - int(name[5:])], ids=["text", "integers"]
)
def test_shuffling_and_renaming_zones_changes_nothing(family, rename):
    zones = ZONES.sample(frac=1, random_state=0).rename(index=rename)
    table = TABLE.assign(origin=TABLE.origin.map(rename), destination=TABLE.destination.map(rename)).sample(
        frac=1, random_state=1
    )
    expected, found = fit(family, ZONES, TABLE, W), fit(family, zones, table)
    assert_same_numbers(expected, found)
    assert found.predict().loc[expected.predict().rename(index=rename).index].to_numpy() == pytest.approx(
        expected.predict().to_numpy(), rel=1e-5
    )
    assert found.to_frame().index.equals(zones.index)
    pd.testing.assert_frame_equal(found.impacts(draws=50, seed=0), expected.impacts(draws=50, seed=0), rtol=1e-3)


@families
@pytest.mark.parametrize("factor", [1e9, 1e-9])
def test_rescaling_a_regressor_rescales_only_its_coefficient(family, factor):
    expected, found = fit(family, ZONES, TABLE, W), fit(family, ZONES.assign(a=ZONES.a * factor), TABLE, W)
    is_scaled = np.array([name.endswith("a") for name in found.name_x])
    assert is_scaled.any()
    assert_same_numbers(found, expected, np.where(is_scaled, factor, 1))
    scaled, plain = (each.impacts(draws=50, seed=0).xs("a", level="term") for each in (found, expected))
    assert scaled["std_error"].to_numpy() * factor == pytest.approx(plain["std_error"].to_numpy(), rel=1e-3)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "simultaneous"])
@pytest.mark.parametrize("seed", range(2))
def test_shifting_scaling_and_renaming_a_regressor_changes_no_prediction(family, seed):
    rng = np.random.default_rng(seed)
    name, factor = "".join(rng.choice(list("ab $%(-)人é"), 6)) + "z", 10.0 ** rng.integers(-4, 5)
    zones = ZONES.assign(**{name: factor * (ZONES.a + rng.uniform(-3000, 3000))}).sample(frac=1, random_state=seed)
    expected, found = fit(family, ZONES, TABLE, W), fit(family, zones, TABLE, W, x=name)
    slopes = ["Intercept" not in label for label in found.name_x]
    assert np.abs(found.tidy().z[slopes]).to_numpy() == pytest.approx(np.abs(expected.tidy().z[slopes]), rel=1e-4)
    pd.testing.assert_series_equal(found.predict().loc[expected.predict().index], expected.predict(), rtol=1e-5)


@pytest.mark.parametrize("hidden", [None, "scattered"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "negbin"])
def test_transposing_the_flows_swaps_the_origin_and_destination_lags(family, hidden):
    case = FlowCase("nearest", family, hidden=hidden)
    swapped = fc.Flows(case.table, case.zones, origin="destination", destination="origin")
    found, expected = fc.gravity("flow ~ d_a + o_b + cost", swapped, case.graph, family=family), case.fit()
    assert found.params.to_numpy() == pytest.approx(expected.params.to_numpy()[[0, 1, 2, 3, 5, 4, 6]], abs=1e-6)


@families
def test_inputs_are_unchanged_and_results_do_not_follow_them(family):
    zones, table, w = ZONES.copy(), TABLE.copy(), copy.deepcopy(W)
    result = fit(family, zones, table, w)
    before = result.predict(), result.tidy(), result.diagnostics(), result.to_frame()
    result.impacts(draws=5), result.plot(), result.predict(zones)
    assert zones.equals(ZONES) and table.equals(TABLE) and w == W
    zones.loc[:, "a"], table.loc[:, "cost"] = 0.0, 0.0
    for table in (result.params, result.fitted, result.cov, result.betas, result.vm, result.y):
        table[:] = 0
    for found, expected in zip(
        (result.predict(), result.tidy(), result.diagnostics(), result.to_frame()), before, strict=True
    ):
        assert found.equals(expected)
    with pytest.raises(AttributeError, match="read-only"):
        result.logll = 0


@families
def test_a_result_survives_pickling(family):
    result = fit(family, ZONES, TABLE)
    for copied in (pickle.loads(pickle.dumps(result)) for _ in range(2)):  # before and after its lazy parts exist
        assert copied.summary == result.summary
        assert copied.predict(ZONES.assign(a=1.0)).equals(result.predict(ZONES.assign(a=1.0)))
        pd.testing.assert_frame_equal(copied.impacts(draws=5, seed=0), result.impacts(draws=5, seed=0))


@families
def test_the_shared_interface(family, capsys):
    result = fit(family, ZONES, TABLE)
    n, k = result.n, result.k
    shapes = [
        np.shape(getattr(result, name)) for name in ("betas", "vm", "std_err", "z_stat", "y", "predy", "u", "name_x")
    ]
    assert shapes == [(k, 1), (k, k), (k,), (k, 2), (n, 1), (n, 1), (n, 1), (k,)]
    assert list(result.impacts(draws=5).columns) == ["estimate", "std_error", "lower", "upper", "p_value"]
    assert (result.conf_int(0.1)["upper"] - result.params).to_numpy() == pytest.approx(1.644854 * result.std_err)
    assert result.converged and result.schwarz == result.bic
    assert ("the given w1" if family == "simultaneous" else "queen") in result.summary
    assert result.to_frame().plot(result.to_frame().columns[-1]).has_data()
    assert "geo_json" in result.to_frame().explore(result.to_frame().columns[-1]).get_root().render()
    assert capsys.readouterr() == ("", "")


@families
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_dtypes(family, backend):
    def converted(frame):
        plain = pd.DataFrame(frame.drop(columns="geometry", errors="ignore"))
        return plain.astype(object) if backend == "object" else plain.convert_dtypes(dtype_backend=backend)

    zones = ZONES.assign(flag=ZONES.a > 0, kind=np.select([ZONES.a > 0.5, ZONES.a > -0.5], ["city", "town"], "rural"))
    for x in ("flag", "kind"):
        expected = fit(family, zones.assign(flag=zones.flag * 1.0, kind=zones.kind.astype("category")), TABLE, W, x)
        assert_same_numbers(fit(family, converted(zones), converted(TABLE), W, x), expected)


@families
@pytest.mark.parametrize("name", ["income per head", "人口１", "<b>$x^$ & y</b>", "scale"])
def test_any_column_name(family, name):
    found = fit(family, ZONES.rename(columns={"a": name}), TABLE, W, name)
    assert_same_numbers(found, fit(family, ZONES, TABLE, W))
    assert name in found.summary and name in found.impacts(draws=5).index.get_level_values("term")
    assert "<b>" not in found._repr_html_() and "$" not in found._repr_html_()


def test_names_inside_functions():
    zones = ZONES.assign(**{"人口１": ZONES["size"], "land area": ZONES["size"], "log": ZONES["size"]})
    expected = fc.count_lag("y ~ log(size) + a", zones, W).params.to_numpy()
    for term in ("log(人口１)", "log(`land area`)", "log(Q('land area'))", "np.log(log)"):
        assert fc.count_lag(f"y ~ {term} + a", zones, W).params.to_numpy() == pytest.approx(expected)


@families
def test_awkward_geometry(family):
    shapes = ZONES.geometry.copy()
    expected = fit(family, ZONES, TABLE)
    assert_same_numbers(fit(family, ZONES.set_crs(None, allow_override=True), TABLE), expected)
    corners = shapely.get_coordinates(shapes.iloc[0])[:-1]
    shapes.iloc[0] = shapely.Polygon(corners[[1, 0, *range(2, len(corners))]])
    assert not shapes.is_valid.all()
    assert_same_numbers(fit(family, ZONES.set_geometry(shapes), TABLE), expected)
    shapes.iloc[1], shapes.iloc[2] = None, shapely.Polygon()
    with pytest.raises(fc.InputError, match=f"empty for '{ZONES.index[1]}', '{ZONES.index[2]}'"):
        fit(family, ZONES.set_geometry(shapes), TABLE)
    assert len(fit(family, ZONES.set_geometry(shapes), TABLE, W).to_frame()) == N


@families
def test_dropping_zones_can_leave_islands(family):
    links = dense_weights(ZONES, "queen")
    gone = links[links.sum(axis=1).argmin()] > 0
    holed = ZONES.assign(a=ZONES.a.mask(gone))
    with pytest.raises(fc.InputError, match=f"'a' is empty for '{ZONES.index[gone][0]}'.*missing=\"drop\""):
        fit(family, holed, TABLE, W)
    with pytest.warns(fc.FlowcountWarning) as caught:
        found = fit(family, holed, TABLE, W, missing="drop")
    assert (fc.IslandWarning in [w.category for w in caught]) == (family != "esf_logit")
    assert "zones were dropped" in found.summary and found.to_frame().index.equals(ZONES.index[~gone])
    assert found.predict(holed).equals(found.predict())
    if family != "simultaneous":  # whose weights are not standardised again
        rest = ZONES[~gone]
        with pytest.warns(fc.IslandWarning) if family != "esf_logit" else np.errstate():
            expected = fit(
                family,
                rest,
                TABLE[TABLE.origin.isin(rest.index) & TABLE.destination.isin(rest.index)],
                graph(links[~gone][:, ~gone], rest.index),
            )
        assert_same_numbers(found, expected)


@families
def test_degenerate_frames_are_explained(family):
    few = ZONES.iloc[:2]
    for zones, table, w, message in [
        (ZONES.assign(y=3, cover=1), TABLE.assign(flow=3), W, "constant"),
        (
            few,
            TABLE[TABLE.origin.isin(few.index) & TABLE.destination.isin(few.index)],
            graph(1 - np.eye(2), few.index),
            "too few rows|one class",
        ),
        (ZONES.rename(index={"zone 1": "zone 2"}), TABLE, W, "duplicate ids"),
        (ZONES.assign(a=1.0), TABLE, W, "constant"),
        (ZONES.assign(a=ZONES.a.mask(ZONES.a > 1, np.inf)), TABLE, W, "not finite"),
        (ZONES.drop(columns="a"), TABLE, W, "not a column"),
        (ZONES, TABLE, graph(dense_weights(ZONES, "queen"), np.arange(N)), "do not match"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            fit(family, zones, table, w)


def test_numbers_stored_as_text_are_flagged():
    with pytest.warns(fc.DataWarning, match="numbers as text"), pytest.raises(fc.InputError, match="too few rows"):
        fit("count_lag", ZONES.assign(a=ZONES.a.astype(str)), TABLE, W)


def test_a_column_cannot_take_the_name_of_a_parameter():
    with pytest.raises(fc.InputError, match=r"'rho' names both.*Rename"):
        fit("count_lag", ZONES.rename(columns={"a": "rho"}), TABLE, W, "rho")
