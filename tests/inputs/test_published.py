"""What published files hold besides plain cells: Stata's labels, OMX's attributes, stacks, quotes and rounding."""

import datetime
import io

import geopandas as gpd
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import pysal_flowcount as fc

from . import writers
from .test_files import NAMES, Y, bare_corners, read, rows_of, same, text_of, zones

pytestmark = bare_corners
IDS = NAMES["plain"]


def long(ids, y=Y):
    return pd.DataFrame({"origin": np.repeat(ids, 4), "destination": np.tile(ids, 4), "flow": y.ravel().astype(int)})


def stata(table, **labels):
    table.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return file.getvalue()


@pytest.mark.parametrize("unused", [{}, {8: "abroad", 9: "abroad"}])
def test_a_repeated_stata_label_costs_no_other_label(unused):
    names, table = {1: "3", 2: "1", 3: "4", 4: "2"} | unused, long([2, 4, 1, 3])
    both = pd.concat([table.assign(mode=1), table.assign(mode=3, flow=0)])
    content = stata(both, origin=names, destination=names, mode={1: "car", 2: "other", 3: "other"})
    assert same(read(content, "numbers", where={"mode": "car"}))


@pytest.mark.parametrize("labels", [{0: "none"}, {1: "one trip", 2250000: "top-coded"}, dict.fromkeys(range(5), "few")])
@pytest.mark.parametrize("name", ["flow", "amount"])
def test_a_label_on_a_count_leaves_the_count(labels, name):
    y = np.where(Y == 9, 0, Y)
    content = io.BytesIO(stata(long(IDS, y).rename(columns={"flow": name}), **{name: labels}))
    assert same(fc.read_flows(content, zones()).matrix(), y)


def test_a_labelled_code_for_no_value_is_a_mark():
    content = stata(long(IDS, np.where(Y == 9, -9, Y)), flow={-9: "suppressed"})
    with pytest.raises(fc.InputError, match=r"'suppressed'.*missing_marks="):
        read(content)
    with pytest.warns(fc.DataWarning, match="1 cell"):
        assert same(read(content, missing_marks="suppressed"), np.where(Y == 9, np.nan, Y))


def omx(matrix, lookups, **attributes):
    with h5py.File(file := io.BytesIO(), "w") as opened:
        opened.create_dataset("data/flow", data=matrix).attrs.update(attributes)
        for name, (ids, own) in lookups.items():
            opened.create_dataset(f"lookup/{name}", data=ids).attrs.update(own)
    return file.getvalue()


@pytest.mark.parametrize("dims", [(0, 1), ("row", "col"), (np.bytes_("row"), np.bytes_("col")), ([0], [1])], ids=str)
def test_an_omx_lookup_serves_its_own_dimension(dims):
    down, across = np.array([2, 0, 1, 3]), np.array([3, 2, 0, 1])
    content = omx(Y[down][:, across], {"a": (across + 1, {"DIM": dims[1]}), "b": (down + 1, {"DIM": dims[0]})})
    assert same(read(content, "numbers")) and same(read(content, "numbers", rows="destination"), Y.T)
    with pytest.warns(fc.DataWarning, match="No lookup serves the columns"):
        assert same(read(omx(Y[down], {"b": (down + 1, {"DIM": dims[0]})}), "numbers"))


@pytest.mark.parametrize(("dtype", "mark"), [("f4", 1e20), ("f4", -0.1), ("f8", 1e20), ("i4", -1)])
def test_omx_marks_are_compared_in_the_matrixs_precision(dtype, mark):
    cells, expected = np.where(Y == 9, mark, Y).astype(dtype), np.where(Y == 9, np.nan, Y)
    assert same(read(omx(cells, {}, NA=mark), "numbers"), expected)
    assert same(read(omx(cells, {}), "numbers", missing_marks=mark), expected)
    assert same(read(omx(cells, {}), "numbers", zero_marks=mark), np.nan_to_num(expected))


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_our_own_lines_are_read_back(form):
    layer = gpd.GeoDataFrame(zones(), geometry=shapely.points(range(4), [0, 2, 1, 5]), crs=32617)
    getattr(fc.Flows.from_matrix(Y, layer).lines(), f"to_{form}")(file := io.BytesIO())
    expected, plain = np.where(np.eye(4), np.nan, Y), getattr(pd, f"read_{form}")(io.BytesIO(file.getvalue()))
    assert same(read(file.getvalue()), expected) and same(fc.Flows(plain, layer).matrix(), expected)


def test_ids_stored_as_bytes_are_text():
    table = long([name.encode() for name in IDS])
    assert same(read(table.to_parquet()))


def test_many_periods_are_named_as_the_cause_of_repeats():
    table = pd.concat([long(IDS).assign(month=f"{1990 + at // 12}-{at % 12 + 1:02}") for at in range(240)])
    with pytest.raises(fc.InputError, match=r"differ in 'month'.*where=\{'month': '1990-01'\}"):
        fc.Flows(table, zones())


@pytest.mark.parametrize("kind", ["plain", "numbers"])
@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("periods", [["2001", "2002"], ["1", "2", "3", "4"], ["2001Q1", "2001Q2", "2001Q3"]])
def test_matrices_stacked_by_a_column(kind, merged, periods):
    rows = [["period", "origin", *map(str, NAMES[kind])]]
    for at, period in enumerate(periods):
        body = rows_of("matrix", kind, Y + at)[1:]
        rows += [["" if merged and line else period, *row] for line, row in enumerate(body)]
    assert same(read(rows, kind, where={"period": periods[1]}), Y + 1)
    assert same(read([[*row[1:], row[0]] for row in rows], kind, where={"period": periods[1]}), Y + 1)
    with pytest.raises(fc.InputError, match=f"stacks several matrices, by 'period'.*where=.*{periods[0]}"):
        read(rows, kind)


@pytest.mark.parametrize("layout", ["long", "matrix"])
@pytest.mark.parametrize("tail", ["", ",,"])
def test_rows_that_were_saved_as_one_quoted_cell(layout, tail):
    def wrapped(line):
        return '"' + line.replace('"', '""') + '"' + tail

    quoted = [[f'"{cell}"' for cell in row[:1]] + row[1:] for row in rows_of(layout)]
    assert same(read("\n".join(map(wrapped, text_of(quoted, ";").splitlines()))))
    y = Y + 0.5 * (Y > 50)
    lines = text_of(rows_of(layout, y=y, number=lambda value: f"{value:.10g}".replace(".", ",")), ";").splitlines()
    assert same(read("\n".join(wrapped(line) if "," in line else line for line in lines)), y)


def test_a_quoted_title_stays_one_cell():
    assert same(read('"Moves between North, South, NA"\n' + text_of(rows_of("long"))))


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ([row[::2] for row in rows_of("long")], {}, "Only the column 'origin'.*the destinations are missing"),
        ([row[1:] for row in rows_of("matrix")], {}, "no column has the ids of its rows"),
        (rows_of("long", header=("a", "b", "n")), {"origin": "a", "destination": "bb"}, "destination= names 'bb'"),
        ([[" "], [""]], {}, "empty"),
        (writers.xlsx([]), {}, "empty"),
    ],
)
def test_a_refusal_names_what_the_file_lacks(rows, options, message):
    with pytest.raises(fc.InputError, match=message):
        read(rows, **options)


@pytest.mark.parametrize("step", [0.1, 1, 5, 100])
def test_totals_of_cells_that_were_rounded_afterwards(step):
    true = pd.DataFrame(np.random.default_rng(0).uniform(20, 90, (4, 4)) * step, IDS, IDS)
    true.loc["Whole country"] = true.sum()
    table = ((true.assign(**{"Whole country": true.sum(axis=1)}) / step).round() * step).round(1)
    assert not np.allclose(table.iloc[:4].sum(), table.iloc[4])
    with pytest.warns(fc.DataWarning, match="Totals were recognised and left out: 'Whole country'"):
        assert same(read(table.to_csv()), table.iloc[:4, :4].to_numpy())


def test_a_small_zone_is_not_taken_for_a_rounded_total():
    table = pd.DataFrame(np.eye(4) + np.eye(4)[::-1], IDS, IDS)
    table.loc["West"] = [2, 1, 3, 2]
    with pytest.raises(fc.InputError, match="match no zone: 'West'"):
        read(table.to_csv())


def minutes(content):
    with pytest.warns(fc.DataWarning, match="read in minutes"):
        return fc.read_flows(io.BytesIO(content), zones()).matrix("time").iloc[0, :2].tolist()


@pytest.mark.parametrize("cell", ["26:05", "1 day, 2:05:00", "1 days 02:05:00", "1d 02:05", "1.02:05:00", "P1DT2H5M"])
def test_durations_over_a_day_as_text(cell):
    assert minutes(long(IDS).assign(time=[cell] + ["0:30"] * 15).to_csv(index=False).encode()) == [1565, 30]


@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_durations_over_a_day_in_a_workbook(shown, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["origin", "destination", "flow", "time"])
    for at, row in enumerate(long(IDS).to_numpy().tolist()):
        book.active.append([*row, (30 if at else 1565) / 1440])
        book.active.cell(at + 2, 4).number_format = shown
    book.save(file := io.BytesIO())
    assert minutes(file.getvalue()) == pytest.approx([1565, 30])


@pytest.mark.parametrize("form", ["parquet", "ods"])
def test_durations_over_a_day_as_typed_cells(form):
    table = long(IDS).assign(time=[datetime.timedelta(minutes=each) for each in [1565] + [30] * 15])
    rows = [list(table), *table.astype(object).to_numpy().tolist()]
    assert minutes(table.to_parquet() if form == "parquet" else writers.ods(rows)) == pytest.approx([1565, 30])
