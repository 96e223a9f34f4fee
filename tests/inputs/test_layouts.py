"""Headings, units and errors in files, and which way a matrix runs."""

import io

import pandas as pd
import pytest

import pysal_flowcount as fc

from .test_files import NAMES, Y, bare_corners, read, rows_of, same, zones

IDS = NAMES["plain"]


@bare_corners
def test_a_row_of_units():
    head, *body = rows_of("long")
    with pytest.warns(fc.DataWarning, match="Row 2 was read as units: '-', '-', 'thousands'"):
        assert same(read([head, ["-", "-", "thousands"], *body]))
    head, *body = rows_of("matrix")
    assert same(read([head, ["", "-", *["persons"] * 3], *body]))


@pytest.mark.parametrize("merged", [True, False])
@pytest.mark.parametrize("kind", ["plain", "numbers"])
def test_estimates_beside_their_margins_of_error(merged, kind):
    ids = list(map(str, NAMES[kind]))
    head = ["", *(cell for name in [*ids, "Total"] for cell in (name, "" if merged else name))]
    body = [
        [name, *(cell for value in [*row, row.sum()] for cell in (f"{value:.0f}", f"+/- {value % 7 + 9:.0f}"))]
        for name, row in zip(ids, Y, strict=True)
    ]
    text = pd.DataFrame([head, ["", *["Estimate", "MOE"] * 5], *body]).to_csv(index=False, header=False)
    with pytest.warns(fc.DataWarning, match="Totals"):
        flows = fc.read_flows(io.StringIO(text), zones(kind))
    assert same(flows.matrix()) and same(flows.matrix("moe"), Y % 7 + 9) and flows.value == "flow"


def test_merged_headings_over_a_long_table():
    _, *body = rows_of("long")
    rows = [
        ["origin", "destination", "flow", ""],
        ["", "", "Estimate", "Margin of error"],
        *([*row, "4"] for row in body),
    ]
    assert same(read(rows))


def headed(corner, banner=None, own_line=None):
    head, *body = rows_of("matrix")
    return [
        *([["", banner, "", "", ""]] if banner else []),
        [corner, *head[1:]],
        *([[own_line]] if own_line else []),
        *body,
    ]


@pytest.mark.parametrize(
    "rows",
    [
        headed("Current residence"),
        headed("", "Residence 1 year ago"),
        headed("Current residence in --", "Different state of residence 1 year ago"),
        headed("Residence 1 year ago", own_line="Current residence"),
        headed("To \\ From"),
        headed("Importer"),
        headed("現住地"),
    ],
)
def test_destinations_in_rows_are_never_read_as_origins(rows):
    with pytest.raises(fc.InputError, match='rows="destination"'):
        read(rows)
    assert same(read(rows, rows="destination"), Y.T)


@pytest.mark.parametrize(
    "rows",
    [
        headed("Residence 1 year ago", "Current residence"),
        headed("From/To"),
        headed("to", own_line="from"),
    ],
)
def test_origins_in_rows_need_no_remark(rows):
    assert same(read(rows))


@pytest.mark.parametrize("rows", [headed("Woonplaats"), headed("", "Vestiging")])
def test_words_that_were_not_understood_are_reported(rows):
    with pytest.warns(fc.DataWarning, match="guess: '(Woonplaats|Vestiging)' leaves it open"):
        assert same(read(rows))
    assert same(read(rows, rows="origin"))


@pytest.mark.parametrize("axes", [("Current residence", "Residence 1 year ago"), ("Vestiging", "Vertrek")])
def test_a_frames_axes_are_read_like_a_files_headings(axes):
    with pytest.warns(fc.DataWarning, match="read as origins"):
        fc.Flows.from_matrix(pd.DataFrame(Y, IDS, IDS).rename_axis(index=axes[0], columns=axes[1]), zones())


@pytest.mark.parametrize(
    ("above", "corner", "left"),
    [
        ([["Current residence", "Residence 1 year ago"], []], "", []),
        ([["Current residence"]], "", []),
        ([["Residence 1 year ago"]], "State", []),
        ([["Current residence (rows) by residence 1 year ago (columns)"], []], "", []),
        ([], "", ["Current residence", "", "", "", ""]),
        ([], "", ["", "Destination", "", "", ""]),
        ([], "2019\\2018", []),
        ([], "      From\nTo", []),
        ([["", "Residence in 2015 (persons 5 to 64)"]], "Residence in 2020", []),
        ([["", "Région d'origine"]], "", []),
    ],
)
def test_no_heading_that_may_mean_a_transpose_passes_without_a_word(above, corner, left):
    rows = [[*left[at : at + 1], *row] for at, row in enumerate(headed(corner))]
    with pytest.raises((fc.InputError, fc.DataWarning), match='rows="destination"'):
        read(pd.DataFrame(map(pd.Series, [*above, *rows])).to_csv(index=False, header=False))


@pytest.mark.parametrize("row", [["#REF!"] * 3, ["=S!A3", "=S!B3", "=S!C3"], ["#REF!", "#REF!", "430"]])
@pytest.mark.parametrize("at", [1, 17])
def test_a_row_of_errors_is_not_an_absent_pair(row, at):
    rows = rows_of("long")
    with pytest.raises(fc.InputError, match="spreadsheet's error"):
        read([*rows[:at], row, *rows[at:]], absent="zero")


def test_a_column_of_errors_is_not_an_absent_zone():
    with pytest.raises(fc.InputError, match="spreadsheet's error"):
        read([[*row[:-1], "#REF!"] for row in rows_of("matrix")], absent="zero")


def test_stacked_matrices_and_missing_headings_are_named():
    with pytest.raises(fc.InputError, match="stack several matrices"):
        read([["2018", "", "", "", ""], *rows_of("matrix"), ["2019", "", "", "", ""], *rows_of("matrix")])
    with pytest.raises(fc.InputError, match="without headings"):
        read(rows_of("long")[1:])
