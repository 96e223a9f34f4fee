"""The direction of a table is settled in silence, or called a guess with a flow spelt out."""

import io

import pandas as pd
import pytest

import pysal_flowcount as fc

from .test_files import NAMES, Y, read, rows_of, same, text_of, zones

LARGEST = "12,034 go from 'East End' to 'NA', and 66 the other way"


def frame(*headings):
    return pd.DataFrame(rows_of("long")[1:], columns=[*headings, "flow"]).astype({"flow": float})


@pytest.mark.parametrize("corner", ["", "Zone ID", "Woonplaats"])
@pytest.mark.parametrize("title", [[], [["Moves by origin and destination"]]])
def test_a_matrix_without_a_telling_heading_is_a_guess(corner, title):
    (_, *head), *body = rows_of("matrix")
    rows = [*title, [corner, *head], *body]
    with pytest.warns(fc.DataWarning, match=f'^The direction is a guess.*{LARGEST}.*rows="origin".*rows="destination"'):
        assert same(read(rows))
    assert same(read(rows, rows="origin")) and same(read(rows, rows="destination"), Y.T)


def test_no_guess_is_needed_if_the_matrix_is_symmetric_or_two_layers_fit_one_way():
    assert same(read(rows_of("matrix", y=Y + Y.T)), Y + Y.T)
    text = ",01,02,10,007\n" + text_of(rows_of("matrix")[1:])
    assert same(fc.read_flows(io.StringIO(text), zones(), destinations=zones("codes")).matrix())


@pytest.mark.parametrize("headings", [("Vertrek", "Vestiging"), ("code1", "code2"), ("entry_stop", "exit_stop")])
def test_columns_that_only_their_order_tells_apart_are_a_guess(headings):
    table, (first, second) = frame(*headings), headings
    for build in (
        lambda **names: fc.Flows(table, zones(), **names),
        lambda **names: fc.Flows.from_trips(table, zones(), weight="flow", **names),
        lambda **names: fc.read_flows(io.StringIO(table.to_csv(index=False)), zones(), **names),
    ):
        with pytest.warns(fc.DataWarning, match=f"is a guess.*{LARGEST}.*origin='{first}', destination='{second}'"):
            assert same(build().matrix())
        assert same(build(origin=first).matrix()) and same(build(destination=first).matrix(), Y.T)


@pytest.mark.parametrize("headings", [("home", "work"), ("iso_o", "iso_d"), ("exporter", "partner")])
def test_headings_that_name_an_end_settle_it_in_either_order(headings):
    for table in (frame(*headings), frame(*headings).iloc[:, ::-1]):
        assert same(fc.Flows(table, zones()).matrix()) and same(read(table.to_csv(index=False)))


@pytest.mark.parametrize(
    ("down", "across"), [("From {}", "To {}"), ("{}", "dest_{}"), ("{} (origin)", "{} (destination)"), ("o_{}", "{}")]
)
@pytest.mark.parametrize("kind", ["plain", "numbers"])
def test_labels_may_carry_their_role(down, across, kind):
    table = pd.DataFrame(Y, map(down.format, NAMES[kind]), map(across.format, NAMES[kind]))
    assert same(read(table.to_csv(), kind))
    with pytest.raises(fc.InputError, match='rows="destination"'):
        read(table.T.to_csv(), kind)
    assert same(read(table.T.to_csv(), kind, rows="destination"))


def test_the_letter_that_r_puts_before_a_number_is_no_role():
    table = pd.DataFrame(Y, NAMES["codes"], [f"X{code}" for code in NAMES["codes"]])
    with pytest.warns(fc.DataWarning, match="is a guess"):
        assert same(read(table.to_csv(), "codes"))


@pytest.mark.parametrize("headings", [("current_residence", "place_of_study"), ("home_state", "last_state")])
def test_a_word_for_a_residence_settles_nothing_by_itself(headings):
    with pytest.warns(fc.DataWarning, match="is a guess"):
        fc.Flows(frame(*headings), zones())
    with pytest.warns(fc.DataWarning, match="is a guess: 'Home' leaves it open"):
        read([["Home", *NAMES["plain"]], *rows_of("matrix")[1:]])
    for table in (frame("current_residence", "workplace"), frame("previous_residence", "home").iloc[:, ::-1]):
        assert same(fc.Flows(table, zones()).matrix())
