"""Any table, written in any supported way, reads back the same; and a damaged file is refused."""

import datetime
import gzip
import io
import pickle
import re
import sqlite3
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pysal_flowcount as fc

from . import writers
from .test_files import NAMES, Y, bare_corners, read, same, zones

pytestmark = bare_corners
IDS = NAMES["plain"]
MATRIX = [["", *IDS], *([name, *row] for name, row in zip(IDS, Y.tolist(), strict=True))]
workbooks = pytest.mark.parametrize("write", writers.WORKBOOKS.values(), ids=writers.WORKBOOKS)


def random_table(rng, long):
    """Rows of cells in a random layout, the zones' kind, and the flows."""
    kind = rng.choice(list(NAMES))
    ids, y = NAMES[kind], (rng.lognormal(3, 3, (4, 4)) + 5).round(rng.choice([0, 2]))
    down, across = rng.permutation(4), rng.permutation(4)
    if not long:
        rows = [["", *(ids[j] for j in across)], *([ids[i], *y[i, across].tolist()] for i in down)]
        return [[*row[1:], row[0]] for row in rows] if rng.random() < 0.3 else rows, kind, y
    heads = [("origin", "destination"), ("iso_o", "iso_d"), ("geo_code1", "geo_code2"), ("From", "To")][rng.integers(4)]
    rows = [[*heads, "year", "row", "movers"]]
    rows += [[ids[i], ids[j], 2018, int(100 + 4 * i + j), float(y[i, j])] for i in down for j in across]
    order = rng.permutation(5)
    return [[row[at] for at in order] for row in rows], kind, y


@pytest.mark.parametrize("form", writers.FORMATS)
@pytest.mark.filterwarnings("ignore:The direction is a guess.*swap the two.$")
def test_any_table_reads_back_the_same(form):
    rng = np.random.default_rng(0)
    for turn in range(24):
        rows, kind, y = random_table(rng, long=form == "stata" or turn % 2)
        content = writers.FORMATS[form](rows)
        found = fc.read_flows(io.BytesIO(gzip.compress(content) if turn % 3 else content), zones(kind))
        assert same(found.matrix().to_numpy(), y), rows


@pytest.mark.parametrize("form", [*writers.FORMATS, "omx"])
def test_damage_is_refused_or_read(form):
    rng, refused = np.random.default_rng(1), 0
    rows, kind, y = random_table(rng, long=True)
    content = writers.omx({"id": NAMES[kind]}, flow=y) if form == "omx" else writers.FORMATS[form](rows)
    for _ in range(40):
        damaged = np.frombuffer(content, np.uint8)[
            : len(content) if rng.random() < 0.7 else rng.integers(9, len(content))
        ].copy()
        damaged[rng.integers(len(damaged), size=3)] = rng.integers(256, size=3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                assert fc.read_flows(io.BytesIO(damaged.tobytes()), zones(kind)).shape == (4, 4)
            except fc.InputError:
                refused += 1
    assert refused > 5


@workbooks
@pytest.mark.parametrize("whole_column", [False, True])
def test_an_error_cell_is_neither_blank_nor_zero(write, whole_column):
    rows = [
        ["origin", "destination", "flow", "km"],
        *([o, d, 5, "#REF!" if whole_column or o == d == "NA" else 2] for o in IDS for d in IDS),
    ]
    with pytest.raises(fc.InputError, match=r"'#REF!' in 'km'.*spreadsheet's error"):
        read(write(rows), zero_marks="")
    with pytest.warns(fc.DataWarning, match="#REF!"):
        assert (read(write(rows), missing_marks="#REF!") == 5).all()


@pytest.mark.parametrize("write", [writers.xlsx, writers.ods])
def test_a_formula_without_a_value_is_neither_blank_nor_zero(write):
    with pytest.raises(fc.InputError, match=r"row 2.*no stored value"):
        read(write([MATRIX[0], [*MATRIX[1][:-1], "=1+1"], *MATRIX[2:]]), zero_marks="")


@pytest.mark.parametrize("stored", [2, 0])
def test_a_stored_value_is_read_unless_it_is_a_writers_placeholder(stored):
    source = zipfile.ZipFile(io.BytesIO(writers.xlsx([MATRIX[0], [*MATRIX[1][:-1], "=1+1"], *MATRIX[2:]])))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>%d</v>" % stored, source.read(name)))
    if stored:
        assert same(read(stream.getvalue()))
    else:
        with pytest.raises(fc.InputError, match="no stored value"):
            read(stream.getvalue())


@workbooks
def test_a_hidden_sheet_is_read_only_by_its_name(write):
    old = [MATRIX[0], *([row[0], 1, 1, 1, 1] for row in MATRIX[1:])]
    assert same(read(write(MATRIX, old))) and same(read(write(MATRIX, old), sheet=0))
    assert (read(write(MATRIX, old), sheet="old") == 1).all()
    with pytest.raises(fc.InputError, match=r"hidden sheets \('old'\)"):
        read(write([["Nothing"]], old))


def test_durations_in_a_workbook_are_minutes():
    rows = [
        ["from", "to", "trips", "time"],
        ["North", "South", 3, datetime.time(1, 5)],
        ["South", "North", 4, datetime.timedelta(hours=30)],
    ]
    with pytest.warns(fc.DataWarning, match="in minutes"):
        times = fc.read_flows(io.BytesIO(writers.xlsx(rows)), zones().iloc[:2]).matrix("time")
    assert [times.iloc[0, 1], times.iloc[1, 0]] == [65, 1800]


@pytest.mark.parametrize("kind", ["plain", "numbers"])
@pytest.mark.parametrize("version", [114, 118])
def test_stata_labels_give_way_to_codes_that_are_the_zones(kind, version):
    table = pd.DataFrame(
        [(i + 1, j + 1, sex, Y[i, j] * sex) for i in range(4) for j in range(4) for sex in (1, 2)],
        columns=["origin", "dest", "sex", "flow"],
    )
    places = dict(enumerate(IDS, 1))
    labels = {"origin": places, "dest": places, "sex": {1: "men", 2: "women"}}
    table.to_stata(stream := io.BytesIO(), write_index=False, value_labels=labels, version=version)
    assert same(read(stream.getvalue(), kind, where={"sex": "women"}), 2 * Y)


def test_open_matrix_files():
    order = [2, 0, 3, 1]
    content = writers.omx(
        {"district": [1, 1, 2, 2], "name": [IDS[at] for at in order]}, time=Y**0.5, trips=Y[order][:, order]
    )
    flows = fc.read_flows(io.BytesIO(content), zones())
    assert flows.value == "trips" and same(flows.matrix().to_numpy())
    assert same(read(writers.omx({}, flow=Y.T), "numbers", rows="destination"))
    with pytest.raises(fc.InputError, match="match no zone: 'NA'"):
        fc.read_flows(io.BytesIO(content), zones().iloc[:3])
    with pytest.warns(fc.DataWarning, match="dropped"):
        assert same(fc.read_flows(io.BytesIO(content), zones().iloc[:3], unmatched="drop").matrix(), Y[:3, :3])
    with pytest.raises(fc.InputError, match="not an OMX"):
        read(writers.omx({"id": [1]}))


def test_a_column_of_lists_is_left_out():
    table = pd.DataFrame(
        [(o, d, Y[i, j], [i, j]) for i, o in enumerate(IDS) for j, d in enumerate(IDS)],
        columns=["origin", "destination", "flow", "path"],
    )
    assert same(read(table.to_parquet())) and fc.Flows(table, zones()).columns == ["flow"]


def archive_of(member):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(member, "")
        archive.writestr("other", "")
    return stream.getvalue()


def database():
    connection = sqlite3.connect(":memory:")
    connection.execute("create table flows (origin)")
    content = connection.serialize()
    connection.close()
    return content


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n\xe2\xe3", "a PDF"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00\x04", mtime=0), "R data"),
        (pickle.dumps(Y), "pickle"),
        (database(), "SQLite"),
        (b'[{"origin": "North"}]', "JSON"),
        (b"<html><table>", "web page"),
        (archive_of("zones.shp"), "shapefile"),
        (archive_of("word/document.xml"), "Word"),
        (archive_of("xl/workbook.bin"), "xlsb"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(content, name):
    with pytest.raises(fc.InputError, match=name) as caught:
        read(content)
    assert "encoding" not in str(caught.value)
