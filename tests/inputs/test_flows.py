import formulaic
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from pyproj import Geod
from scipy import sparse

import pysal_flowcount as fc
from pysal_flowcount.inputs.formulas import parsing
from pysal_flowcount.inputs.formulas.flow_design import build_design
from pysal_flowcount.inputs.formulas.flow_variables import FlowVariables
from pysal_flowcount.inputs.weights import aligned

from ..regions import dense_weights, graph, long_table, region

ZONES = region(6)
Y = np.arange(1.0, 37).reshape(6, 6)
TABLE = long_table(ZONES, flow=Y, cost=Y**0.5)
APART = TABLE[TABLE.origin != TABLE.destination]


def test_every_form_gives_the_same_matrix():
    labelled = (
        pd.DataFrame(Y, ZONES.index, ZONES.index).sample(frac=1, random_state=0).sample(frac=1, axis=1, random_state=1)
    )
    renamed = TABLE.rename(columns={"origin": "from", "destination": "to"})
    for flows in (
        fc.Flows(TABLE.sample(frac=1, random_state=0), ZONES),
        fc.Flows(TABLE.set_index(["origin", "destination"]), ZONES),
        fc.Flows(TABLE.astype({"origin": "category", "flow": "Int64"}), ZONES.reset_index(), zone_id="id"),
        ZONES.flowcount.flows(renamed, origin="from", destination="to"),
        fc.Flows.from_matrix(Y, ZONES),
        fc.Flows.from_matrix(sparse.csr_array(Y), ZONES),
        fc.Flows.from_matrix(labelled, ZONES),
        fc.Flows.from_matrix(labelled.astype("Float64"), ZONES),
    ):
        assert flows.matrix("flow").to_numpy().tolist() == Y.tolist() and flows.matrix().index.equals(ZONES.index)


def test_absent_is_not_zero():
    with pytest.raises(fc.InputError, match=r'2 pair.*absent="zero".*absent="missing"'):
        fc.Flows(APART.iloc[2:], ZONES)
    assert np.isnan(np.diag(fc.Flows(APART, ZONES).matrix())).all()
    zero, missing = (fc.Flows(APART.iloc[2:], ZONES, absent=absent) for absent in ("zero", "missing"))
    assert (
        zero.matrix().iloc[0, 1] == 0 and np.isnan(zero.matrix().iloc[0, 0]) and np.isnan(missing.matrix().iloc[0, 1])
    )
    with pytest.raises(fc.InputError, match="'cost' is empty for 8 pair"):
        fc.gravity("flow ~ cost", zero)
    emptied = TABLE.assign(flow=TABLE.flow.mask(TABLE.index == 1))
    assert np.isnan(fc.Flows(emptied, ZONES, absent="zero").matrix().iloc[0, 1])


def test_a_diagonal_of_zeros_warns():
    hollow = TABLE.assign(flow=(Y * (1 - np.eye(6))).ravel())
    with pytest.warns(fc.DataWarning, match='intrazonal="missing"'):
        fc.Flows(hollow, ZONES)
    with pytest.warns(fc.DataWarning):
        assert fc.Flows(APART, ZONES, absent="zero", intrazonal="observed").matrix().iloc[0, 0] == 0
    assert np.isnan(fc.Flows(hollow, ZONES, intrazonal="missing").matrix().iloc[0, 0])
    assert fc.Flows(TABLE.assign(distance_m=hollow.flow), ZONES).columns == ["flow", "cost", "distance_m"]


@pytest.mark.parametrize(
    ("table", "zones", "options", "message"),
    [
        (TABLE.replace("zone 1", "zone 9"), ZONES, {}, "unknown origin ids: 'zone 9'"),
        (pd.concat([TABLE, TABLE.tail(1)]), ZONES, {}, "duplicate rows for 1 pair"),
        (TABLE, ZONES.rename(index={"zone 1": "zone 2"}), {}, "duplicate ids: 'zone 2'"),
        (TABLE.assign(origin=TABLE.origin.mask(TABLE.index == 3)), ZONES, {}, "origin is empty in rows 3"),
        (TABLE, ZONES, {"origin": "orign"}, "Did you mean 'origin'"),
        (TABLE, ZONES, {"absent": "zeros"}, "Did you mean 'zero'"),
        (TABLE, ZONES, {"zone_id": "knd"}, "Did you mean 'kind'"),
        (Y, ZONES, {}, "from_matrix"),
    ],
)
def test_bad_tables_are_explained(table, zones, options, message):
    with pytest.raises(fc.InputError, match=message):
        fc.Flows(table, zones, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "log(o_size) + sqrt(d_size) + asinh(cost) + log1p(distance)",
        "o_kind * d_kind + intra:o_kind",
        "0 + o_kind + d_kind + o_a:d_kind",
        "C(origin) + intra * d_a + o_a:cost + 2:d_b",
        "I(o_a - d_a) + I(o_kind == d_kind) + I((1 - intra) * cost)",
        "C(mode, contr.sum) + bs(cost, df=4, include_intercept=True):d_a + center(o_a)",
    ],
)
def test_the_design_is_formulaics_on_the_long_table(terms):
    table = TABLE.assign(mode=np.resize(["rail", "road", "air", "air"], 36))
    flows = fc.Flows(table, ZONES)
    rows = table.join(ZONES.add_prefix("o_"), on="origin").join(ZONES.add_prefix("d_"), on="destination")
    rows = rows.assign(intra=np.eye(6).ravel(), distance=flows.matrix("distance").to_numpy().ravel())
    expected = formulaic.model_matrix(terms, rows, context=parsing.FUNCTIONS)
    design = build_design(parsing.parse(f"flow ~ {terms}").terms, FlowVariables(flows._pairs))
    assert design.names == list(expected.columns)
    found = [design.matrix(None).field(j).ravel() for j in range(len(design.names))]
    assert np.column_stack(found) == pytest.approx(expected.to_numpy(dtype=float))


def test_a_table_column_must_not_contradict_a_zone_column():
    merged = TABLE.join(ZONES[["a"]].add_prefix("o_"), on="origin")
    assert "a" in fc.gravity("flow ~ o_a + cost", fc.Flows(merged, ZONES), lags="none").impacts(draws=5).index
    with pytest.raises(fc.InputError, match="Rename"):
        fc.gravity("flow ~ o_a", fc.Flows(merged.assign(o_a=-merged.o_a), ZONES))


def distances(zones):
    return fc.Flows.from_matrix(np.ones((len(zones),) * 2), zones).matrix("distance").to_numpy()


def test_distances_are_kilometres_in_any_crs():
    points = shapely.get_coordinates(ZONES.centroid) / 1000
    expected = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(2 / 3 * np.sqrt(ZONES.area / 1e6 / np.pi))
    assert distances(ZONES) == pytest.approx(expected)
    assert distances(ZONES.set_crs(2263, allow_override=True)) == pytest.approx(expected * 0.3048006)
    assert distances(ZONES.to_crs(4326)) == pytest.approx(expected, rel=4e-3)  # the projection's own scale error
    with pytest.warns(fc.DataWarning, match="no CRS"):
        assert distances(ZONES.set_crs(None, allow_override=True)) == pytest.approx(1000 * expected)
    with pytest.warns(fc.DataWarning, match="Mercator"):
        distances(fc.datasets.austria_migration()[0].to_crs(3857))


def test_geodesics_between_points_and_across_the_date_line():
    places = gpd.GeoDataFrame(geometry=gpd.points_from_xy([139.7, -0.1, 179.5], [35.7, 51.5, 10]), crs=4326)
    found, geod = distances(places), Geod(ellps="WGS84")
    assert found[0, 1] == pytest.approx(geod.inv(139.7, 35.7, -0.1, 51.5)[2] / 1000)
    assert found[0, 0] == pytest.approx(found[0, 2] / 2)
    split = shapely.MultiPolygon([shapely.box(179, -1, 180, 1), shapely.box(-180, -1, -179, 1)])
    both = gpd.GeoDataFrame(geometry=[split, shapely.box(169, -1, 171, 1)], crs=4326)
    assert distances(both)[0, 1] == pytest.approx(1113.19, abs=0.01)


def test_default_weights_are_queen_with_islands_linked():
    states = fc.datasets.us_flights()[0].sample(frac=1, random_state=0)
    assert (
        aligned(fc.weights.default(states), states.index)
        != aligned(Graph.build_contiguity(states, rook=False), states.index)
    ).nnz == 0
    apart = states.drop("NH")
    assert (
        set(apart.flowcount.weights().neighbors["ME"]) == {"VT"} and "ME" in fc.weights.default(apart).neighbors["VT"]
    )


def test_default_weights_of_points_break_ties_by_place():
    cells = fc.simulate.count_lag(49, seed=0).data
    points = cells.set_geometry(cells.centroid)
    first, second = (
        aligned(fc.weights.default(frame), points.index) for frame in (points, points.sample(frac=1, random_state=0))
    )
    assert (first.sum(axis=1) == 4).all() and (first != second).nnz == 0


def test_inverse_distance():
    found = aligned(fc.weights.inverse_distance(ZONES), ZONES.index).toarray()
    assert found == pytest.approx(dense_weights(ZONES, "inverse") / 100)


def test_every_kind_of_weights_is_aligned_by_label():
    links = dense_weights(ZONES, "directed") * (np.arange(6) != 2)[:, None]
    labelled = pd.DataFrame(links, ZONES.index, ZONES.index).sort_index().sort_index(axis=1, ascending=False)
    shuffled = graph(links, ZONES.index)
    for w in (shuffled, shuffled.to_W(), labelled, links, sparse.coo_matrix(links)):
        assert aligned(w, ZONES.index).toarray() == pytest.approx(links)
    for w, message in [
        (graph(links, ZONES.index.str.upper()), "Only in the zones: 'zone.*Only in w: 'ZONE"),
        (links[1:, 1:], "5 rows"),
        (-links, "negative"),
        (links[1:], "square"),
        ("queen", "Graph"),
    ]:
        with pytest.raises(fc.InputError, match=message):
            aligned(w, ZONES.index)


@pytest.mark.parametrize("rules", [{}, {"intrazonal": "missing"}, {"censored_below": 0.5}], ids=str)
def test_a_shuffled_matrix_gives_what_its_long_table_does_and_is_copied(rules):
    zones = region(7)
    values = np.where(np.eye(7, k=2), np.nan, np.arange(1.0, 50).reshape(7, 7))
    matrix = pd.DataFrame(values, zones.index, zones.index).sort_index().sort_index(axis=1, ascending=False)
    expected = fc.Flows(long_table(zones, flow=values), zones, **rules)
    found = [fc.Flows.from_matrix(each, zones, **rules) for each in (matrix, values)]
    values[0, 1] = -1
    for flows in found:
        pd.testing.assert_frame_equal(flows.matrix(), expected.matrix())
        assert np.array_equal(flows._pairs.withheld("flow"), expected._pairs.withheld("flow"))
