"""Published tables as they come: which columns hold the flows and the ids, and which rows are wanted."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import pysal_flowcount as fc

from .test_files import NAMES, Y, read, rows_of, same, zones

IDS = NAMES["plain"]
TABLE = pd.DataFrame(
    [(o, d, Y[i, j]) for i, o in enumerate(IDS) for j, d in enumerate(IDS)], columns=["origin", "destination", "movers"]
)


def from_file(table, frame, **options):
    return fc.read_flows(io.StringIO(table.to_csv(index=False)), frame, **options)


routes = pytest.mark.parametrize("build", [fc.Flows, from_file])


@routes
@pytest.mark.parametrize(
    "other",
    [
        {"year": 2018},
        {"t": [2018, 2019] * 8},
        {"n": range(1, 17)},
        {"serial": np.arange(16)[::-1] + 500},
        {"pop": np.repeat([40, 90, 13, 55], 4)},
        {"pair_id": np.arange(16) * 7 % 50 + 3},
        {"border": [0, 1, 1, 0] * 2 + [1, 0, 0, 0] * 2},
        {"moe": Y.ravel() ** 0.5},
    ],
    ids=lambda other: next(iter(other)),
)
def test_years_row_numbers_and_codes_are_not_the_flow(build, other):
    flows = build(pd.concat([pd.DataFrame(other, TABLE.index), TABLE], axis=1), zones())
    assert flows.value == "movers" and same(flows.matrix()) and "flows in 'movers'" in repr(flows)


@routes
def test_a_choice_is_reported_and_value_settles_it(build):
    table = TABLE.assign(women=Y.ravel() // 2)
    with pytest.warns(fc.DataWarning, match="'movers' was taken.*'women'.*value="):
        build(table, zones())
    assert same(build(table, zones(), value="women").matrix(), Y // 2)
    with pytest.raises(fc.InputError, match="Did you mean 'women'"):
        build(table, zones(), value="woman")


@routes
def test_a_panel_names_its_columns_and_where_selects(build):
    panel = pd.concat(
        [TABLE.assign(year=year, sex=sex, movers=TABLE.movers + year % 2) for year in (2018, 2019) for sex in "MF"]
    )
    with pytest.raises(fc.InputError, match=r"'year' \(2018, 2019\) and 'sex'.*where=\{'year': 2018, 'sex': 'M'\}"):
        build(panel, zones())
    for where in ({"year": 2018, "sex": "F"}, {"year": "2018", "sex": ["f"]}):
        assert same(build(panel, zones(), where=where).matrix())
    for where, message in [({"year": 2020}, "holds '?2018"), ({"yaer": 2018}, "Did you mean"), ("year == 1", "dict")]:
        with pytest.raises(fc.InputError, match=message):
            build(panel, zones(), where=where)


@routes
@pytest.mark.parametrize(
    "names",
    [
        ("iso_o", "iso_d"),
        ("geo_code1", "geo_code2"),
        ("exporter", "importer"),
        ("HomeZone", "WorkZone"),
        ("h_geocode", "w_geocode"),
        ("i", "j"),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_id_columns_are_found_by_their_contents(build, names, step):
    table = TABLE.set_axis([*names, "movers"], axis=1).iloc[:, ::step]
    guessed = pytest.warns(fc.DataWarning, match=f"from '{names[0]}' to '{names[1]}'")
    with guessed if names[0] in ("geo_code1", "i") else nullcontext():
        assert same(build(table, zones()).matrix())


@routes
def test_two_layers_tell_the_direction_themselves(build):
    table = TABLE.assign(destination=np.tile(NAMES["codes"], 4)).set_axis(["a", "b", "movers"], axis=1).iloc[:, ::-1]
    assert same(build(table, zones(), destinations=zones("codes")).matrix())


@routes
def test_ids_split_over_two_columns(build):
    counties, parts = pd.DataFrame(index=["01001", "01011", "11001", "13121"]), [(1, 1), (1, 11), (11, 1), (13, 121)]
    rows = [(*parts[j], *parts[i], Y[i, j]) for i in range(4) for j in range(4)]
    table = pd.DataFrame(rows, columns=["y2_state", "y2_county", "y1_state", "y1_county", "n1"])
    flows = build(table, counties, origin=["y1_state", "y1_county"], destination=["y2_state", "y2_county"])
    assert same(flows.matrix()) and flows.columns == ["n1"]
    with pytest.warns(fc.DataWarning, match=r"from \['y1_state', 'y1_county'\] to \['y2_state'"):
        assert same(build(table, counties).matrix())


def test_flows_match_ids_as_files_do():
    codes = dict(zip(IDS, ["1", 2, " 10", 7.0], strict=True))
    assert same(
        fc.Flows(
            TABLE.assign(origin=TABLE.origin.map(codes), destination=TABLE.destination.map(codes)), zones("codes")
        ).matrix()
    )
    assert same(fc.Flows.from_matrix(pd.DataFrame(Y, NAMES["numbers"], list("1234")), zones("numbers")).matrix())


@routes
def test_an_empty_id_column_is_called_empty(build):
    with pytest.raises(fc.InputError, match=r"'origin'.* is wholly empty"):
        build(TABLE.assign(origin=np.nan), zones())


@pytest.mark.parametrize("convert", [polars.from_pandas, lambda table: polars.from_pandas(table).lazy(), pyarrow.table])
def test_other_libraries_tables(convert):
    assert same(fc.Flows(convert(TABLE), convert(zones().reset_index()), zone_id="id").matrix())
    assert same(fc.Flows.from_matrix(convert(pd.DataFrame(Y, IDS, IDS).iloc[::-1].reset_index()), zones()).matrix())


def test_one_row_per_trip():
    counts = np.minimum(Y, 9) * (Y != 17)
    trips = (
        TABLE.loc[TABLE.index.repeat(counts.ravel())]
        .drop(columns="movers")
        .assign(factor=2.5, mode="bus")
        .sample(frac=1, random_state=0)
    )
    assert same(fc.Flows.from_trips(trips, zones()).matrix("flow"), counts)
    both = pd.concat([trips, trips.assign(mode="car")])
    assert same(fc.Flows.from_trips(both, zones(), weight="factor", where={"mode": "car"}).matrix(), 2.5 * counts)
    with pytest.raises(fc.InputError, match="from_trips"):
        fc.Flows(trips, zones())
    with pytest.raises(fc.InputError, match="empty or negative"):
        fc.Flows.from_trips(trips.assign(factor=np.nan), zones(), weight="factor")
    with pytest.warns(fc.DataWarning, match="'movers'.*weight="):
        fc.Flows.from_trips(TABLE, zones())


def test_a_layer_far_larger_than_the_table():
    larger = pd.DataFrame(index=[*IDS, *map(str, range(40))])
    with pytest.warns(fc.DataWarning, match="40 of the 44 zones are not in the flow table at all"):
        fc.Flows(TABLE, larger, absent="zero")
    assert fc.Flows(TABLE, larger, absent="missing").shape == (44, 44)
    with pytest.warns(fc.DataWarning, match="as origins"):
        fc.Flows(TABLE.iloc[:4], zones(), censored_below=1)


def test_a_panel_of_zones_is_not_told_to_renumber():
    panel = pd.concat([zones().assign(year=year) for year in (2010, 2020)])
    for frame, message in [
        (panel, r"data\['year'\] == 2010"),
        (panel.set_index("year", append=True), "keep one period"),
    ]:
        with pytest.raises(fc.InputError, match=message) as caught:
            fc.Flows(TABLE, frame)
        assert "reset_index" not in str(caught.value)


@pytest.mark.parametrize(
    ("cells", "worth"),
    [
        (["$1.50", "$1,212.25"], [1.5, 1212.25]),
        (["1,50 €", "-2 €"], [1.5, -2]),
        (["12 km", "3"], [12, 3]),
        (["1:05", "0 days 00:00:30"], [65, 0.5]),
        (["1h 5m", "45 min"], [65, 45]),
        (["12.5%", "3%"], [12.5, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:'cost' was read in")
def test_amounts_and_durations_are_numbers(cells, worth):
    assert from_file(TABLE.assign(cost=cells * 8), zones()).matrix("cost").iloc[0, :2].tolist() == worth


@pytest.mark.parametrize("cells", [["$1.50", "€2"], ["500 m", "2 km"], ["1:05", "30"]])
def test_mixed_units_are_refused(cells):
    with pytest.raises(fc.InputError, match="mixes units"):
        from_file(TABLE.assign(cost=cells * 8), zones())


def test_flows_stored_as_text_do_not_give_way_to_another_column():
    flows = fc.Flows(TABLE.assign(flow=[f"{value:,.0f}" for value in Y.ravel()]), zones())
    with pytest.raises(fc.InputError, match="'flow' must be numbers"):
        flows.matrix()


@routes
@pytest.mark.parametrize(
    "name", ["full_time", "long_distance_moves", "No. of migrants", "Trips per day", "年間移動者数"]
)
def test_words_within_a_name_do_not_hide_the_flows(build, name):
    table = TABLE.rename(columns={"movers": name}).assign(
        year=2018, Flow=1, TravelTime=Y.ravel() ** 0.3, distw=Y.ravel() ** 0.2
    )
    assert build(table.iloc[:, ::-1], zones()).value == name


@routes
def test_a_year_does_not_stand_in_for_flows_that_are_text(build):
    table = TABLE.assign(year=2018, movers=["(D)", "(D)", "(D)", "12"] * 4)
    with (
        pytest.warns(fc.DataWarning, match="'movers' was taken"),
        pytest.raises(fc.InputError, match="must be numbers"),
    ):
        build(table, zones()).matrix()


@routes
def test_a_sample_size_beside_the_flows_is_a_choice(build):
    with pytest.warns(fc.DataWarning, match="'movers' was taken.*'n'"):
        build(TABLE.assign(n=Y.ravel() // 3), zones())


def test_a_column_that_is_not_the_flow_need_not_stop_the_file():
    table = TABLE.assign(
        share=["#DIV/0!", *["0.5"] * 15], slot=["7:00", "8:00", "9:00", "all"] * 4, band=["5 km", "500 m"] * 8
    )
    with pytest.warns(fc.DataWarning, match="'share' was left out"):
        assert from_file(table, zones(), value="movers").columns == ["movers", "slot", "band"]


def test_ids_among_mostly_other_places_and_under_banners():
    world = pd.concat(
        [TABLE, *(TABLE.assign(origin=TABLE.origin + tag, destination=TABLE.destination + tag) for tag in "xyz")]
    )
    with pytest.warns(fc.DataWarning, match="^48 flow.* dropped"):
        assert same(from_file(world.set_axis(["iso_o", "iso_d", "2018"], axis=1), zones(), unmatched="drop").matrix())
    _, *body = rows_of("long")
    assert same(read([["Place of work", "Residence", ""], ["Name", "Name", "flow"], *body]), Y.T)


@routes
def test_one_id_column_may_be_named_and_the_other_found(build):
    assert same(build(TABLE.set_axis(["a", "b", "movers"], axis=1), zones(), origin="b").matrix(), Y.T)


def test_where_takes_dates_and_booleans_and_reports_blanks():
    table = pd.concat(
        [
            TABLE.assign(day=pd.Timestamp(day), peak=peak)
            for day in ("2018-01-01", "2019-01-01")
            for peak in (True, False)
        ]
    )
    assert same(fc.Flows(table, zones(), where={"day": "2018-01-01", "peak": 1}).matrix())
    with pytest.warns(fc.DataWarning, match="blank in 1 row"):
        fc.Flows(TABLE.assign(year=[np.nan, *[2018] * 15]), zones(), where={"year": 2018}, absent="missing")


def test_codes_from_one_are_not_taken_for_row_numbers_in_a_frame():
    table = pd.DataFrame({"origin": [1, 2, 3, 4], "destination": [2, 3, 4, 1], "flow": [5, 9, 2, 7]})
    with pytest.warns(fc.DataWarning, match="zone_id='taz'"):
        fc.Flows(table, pd.DataFrame({"taz": [1, 2, 3, 4, 5]}), absent="missing")
