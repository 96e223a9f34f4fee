"""Natural mistakes that would otherwise give a plausible wrong answer."""

import numpy as np
import pandas as pd
import pytest
import shapely
import spreg
from libpysal.weights import Queen

import pysal_flowcount as fc

from .families import make
from .inputs.test_files import Y, read, rows_of, same, text_of

ZONES, TABLE, W = make()


def test_weights_numbered_by_row_on_a_sorted_frame():
    numbered = ZONES.reset_index(drop=True)
    ordered = numbered.sort_values("a")
    with pytest.warns(fc.DataWarning, match="use_index=True"):
        fc.linear("y ~ a", ordered, Queen.from_dataframe(ordered, use_index=False))
    found = fc.linear("y ~ a", ordered, Queen.from_dataframe(numbered, use_index=False))
    assert found.rho == pytest.approx(fc.linear("y ~ a", ZONES).rho)


def test_a_spreg_fit_is_not_mapped_on_reordered_zones():
    with pytest.raises(fc.InputError, match="another order"):
        fc.plot_fit(spreg.OLS(ZONES[["y"]].astype(float), ZONES[["a"]]), ZONES.sort_values("b"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fc.linear("y ~ a + a^2", ZONES), r"I\(x\*\*2\)"),
        (lambda: fc.linear("y ~ a + log(size)**2", ZONES), r"I\(x\*\*2\)"),
        (lambda: fc.count_lag("y ~ a + offset(log(size))", ZONES), "exposure="),
        (lambda: fc.autocorrelation(ZONES.a, ZONES), "weights.default"),
        (lambda: fc.plot.choropleth(ZONES, "a", cmap="virdis"), "Did you mean 'viridis'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fc.InputError, match=message):
        call()


def test_real_powers_pass_and_a_level_given_as_alpha_warns():
    fit = fc.linear("y ~ (a + b)**2 + I(a**2) + {b**2}", ZONES, model="ols")
    assert fit.k == 6
    with pytest.warns(fc.InferenceWarning, match="5% intervals"):
        fit.conf_int(0.95)


def test_an_exposure_given_as_a_column_is_followed_and_flagged_among_the_terms():
    fit = fc.count_lag("y ~ a + log(size)", ZONES, exposure=ZONES["size"])
    doubled = ZONES.assign(size=2 * ZONES["size"])
    assert fit.predict(doubled).equals(fc.count_lag("y ~ a + log(size)", ZONES, exposure="size").predict(doubled))
    with pytest.warns(fc.InferenceWarning, match="the exposure"):
        fit.impacts(draws=5)


def test_dummies_with_the_same_sums_are_not_taken_for_each_other():
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"y": np.arange(80) % 2, "x": rng.normal(size=80), "north": np.arange(80) < 40})
    cells["east"] = np.arange(80) % 4 < 2
    small, other, large = (
        fc.esf_logit(f"y ~ {terms}", cells, max_vectors=0) for terms in ("north", "east + x", "north + x")
    )
    assert fc.compare(small, other)["lr"].isna().all() and fc.compare(small, large)["lr"].notna().any()
    with pytest.raises(fc.InputError, match="samples differ"):
        fc.compare(*(fc.esf_logit("y ~ x", cells.drop(index=row), max_vectors=0) for row in (0, 2)))


def test_a_threshold_cuts_reused_vectors():
    basis = fc.moran_eigenvectors(W, threshold=0.2)
    assert fc.esf_logit("cover ~ a", ZONES, vectors=basis).n_vectors == len(basis.values)
    assert fc.esf_logit("cover ~ a", ZONES, vectors=basis, threshold=0.8).n_vectors == np.sum(
        basis.values >= 0.8 * basis.values.max()
    )


def test_an_outlier_among_low_neighbours_is_no_hot_spot():
    zone = W.cardinalities.idxmax()
    values = ZONES.a.mask(ZONES.index.isin(W[zone].index), -3.0).mask(ZONES.index == zone, 60.0)
    row = fc.clusters(values, W, statistic="getis", seed=0).loc[zone]
    assert row["statistic"] > 0 and row["cluster"] == "Not significant"


def test_codes_from_one_are_not_matched_to_row_numbers(tmp_path):
    zones = pd.DataFrame({"code": ["01", "02", "03", "04"]})
    (path := tmp_path / "flows.csv").write_text("from,to,flow\n01,02,5\n02,03,7\n")
    with pytest.raises(fc.InputError, match="zone_id='code'"):
        fc.read_flows(path, zones, absent="zero")
    assert fc.read_flows(path, zones, zone_id="code", absent="zero").matrix().loc["02", "03"] == 7


@pytest.mark.parametrize("top", [["Destination state"], ["To (rows) / From (columns)"], ["転入先"], [",Origin\n"]])
def test_headings_that_put_destinations_in_rows(top):
    content = top[0] + text_of(rows_of("matrix", y=Y.T))
    with pytest.raises(fc.InputError, match='rows="destination"'):
        read(content)
    assert same(read(content, rows="destination"), Y)


def test_a_pivot_with_destinations_in_rows_warns():
    with pytest.warns(fc.DataWarning, match="transpose"):
        fc.Flows.from_matrix(TABLE.pivot(index="destination", columns="origin", values="flow"), ZONES)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(",17,", ",", "fewer cells"), (",17,", ",-999,", 'missing_marks="-999"'), ("1204", "1.204", "was read as 1.204")],
)
def test_suspicious_cells_are_reported(old, new, message):
    with pytest.warns(fc.DataWarning, match=message):
        read(text_of(rows_of("matrix")).replace(old, new))


def test_merged_origin_cells_are_filled_down(tmp_path):
    TABLE.set_index(["origin", "destination"]).to_excel(path := tmp_path / "flows.xlsx")
    with pytest.warns(fc.DataWarning, match="merged"):
        assert fc.read_flows(path, ZONES).matrix().equals(fc.Flows(TABLE, ZONES).matrix())


def test_maps_cross_the_date_line_and_take_predictions():
    zones = ZONES.iloc[:3].set_geometry([shapely.box(x, 50, x + 4, 54) for x in (175, -179, -170)], crs=4326)
    flows = fc.Flows.from_matrix(np.arange(1.0, 10).reshape(3, 3), zones)
    changed = 10 * flows.matrix().stack().iloc[::-1]
    for ax in (fc.plot.choropleth(zones, "a"), fc.plot.flows(flows), fc.plot.flows(flows, changed)):
        assert np.ptp(ax.get_xlim()) < 25
    assert ax.get_legend().get_texts()[0].get_text() == "50"  # the round number under 80
