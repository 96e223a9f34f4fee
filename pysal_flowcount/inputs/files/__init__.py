"""Reading flow tables from files as statistics offices and spreadsheets write them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import IO, Any, Literal

import pandas as pd

from ...errors import DataWarning, InputError, check_choice, check_positive, some, warn
from ..flows import Absent, Flows, Intrazonal, layers
from ..headings import DESTINATION_WORDS, ORIGIN_WORDS
from . import labels
from .grid import Grid, read_grids
from .layout import Matchers, NoTable, Records, find_records
from .numbers import MARKS
from .records import Cleaner, Conventions

_KNOWN_WORDS = {*ORIGIN_WORDS, *DESTINATION_WORDS, *labels.TOTAL_WORDS, *MARKS}


def read_flows(
    path: str | PathLike[str] | IO[bytes] | IO[str],
    zones: pd.DataFrame,
    *,
    origin: str = "origin",
    destination: str = "destination",
    zone_id: str | None = None,
    destinations: pd.DataFrame | None = None,
    absent: Absent | None = None,
    intrazonal: Intrazonal | None = None,
    censored_below: float | None = None,
    rows: Literal["origin", "destination"] | None = None,
    zero_marks: str | Iterable[str] = (),
    missing_marks: str | Iterable[str] = (),
    unmatched: Literal["raise", "drop"] = "raise",
    decimal: Literal[".", ","] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Flows:
    """Read flows from a long table or a matrix in CSV, TSV, xlsx or Parquet, compressed or not.

    Titles, notes and blank rows are skipped. Totals and marks are reported in one warning. What is
    ambiguous raises an error that names the argument which settles it.

    Parameters
    ----------
    path : str, Path or open file
    zones : GeoDataFrame or DataFrame
        Ids are matched whatever their case, spacing or leading zeros, if the match is unique.
    origin, destination : str
        A long table's id columns. The defaults also find the usual names, such as `from` and `to`.
    zone_id, destinations, absent, intrazonal, censored_below
        As for `Flows`. With `censored_below`, marks stand for withheld flows, and so does one such as ``<10``.
    rows : {"origin", "destination"}, optional
        What the rows of a matrix are. By default origins.
    zero_marks : str or list of str
        Marks that mean zero, such as ``"-"``, or ``""`` for blank cells.
    missing_marks : str or list of str
        Marks for unobserved flows besides the usual ones (``-``, ``…``, ``X``, ``N/A`` and the like).
    unmatched : {"raise", "drop"}
        What to do with ids that match no zone.
    decimal : {".", ","}, optional
        The decimal mark; the other one then separates thousands.
    sep, encoding : str, optional
        A text file's separator and encoding, if they are not detected.
    sheet : str or int, optional
        A workbook's sheet, if several hold flows.

    Returns
    -------
    Flows
        A matrix's values are named `flow`. A long table's columns answer to their headings, and to
        those in lower case.
    """
    check_choice("rows", rows, ("origin", "destination", None))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    check_choice("decimal", decimal, (".", ",", None))
    if sep is not None and not (isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n'):
        raise InputError(f"sep must be one character, such as ';', not {sep!r}.")
    first, second = layers(zones, destinations, zone_id)
    matcher = labels.ZoneMatcher(first.index)
    matchers = matcher, matcher if second is None else labels.ZoneMatcher(second.index)
    words = _KNOWN_WORDS | {labels.folded(origin), labels.folded(destination)}

    def is_zone(cell: str) -> bool:
        return matchers[0].knows(cell) or matchers[1].knows(cell)

    options = {"sep": sep, "encoding": encoding, "sheet": sheet}
    grids = read_grids(path, options, is_zone, lambda cell: is_zone(cell) or labels.folded(cell) in words)
    grid, records = _only_table(grids, matchers, (origin, destination), rows)
    empty_marks = _marks(missing_marks)
    if censored_below is not None:
        check_positive("censored_below", censored_below, "the smallest flow that is published")
        empty_marks |= _marks(f"<{censored_below:g}")
    conventions = Conventions(decimal, _marks(zero_marks), empty_marks, unmatched, censored_below)
    cleaner = Cleaner(grid, records, matchers, conventions)
    if zone_id is None:
        for layer, codes in zip((first, first if second is None else second), records.ids, strict=True):
            remarks = labels.check_row_numbers(layer, grid.values[pd.unique(codes)])
            cleaner.remarks += [remark for remark in remarks if remark not in cleaner.remarks]
    ids, columns = cleaner.table()
    if not len(ids[0]):
        raise InputError("The file has a heading but no flows between these zones. Check the file, and zone_id=.")
    if grid.guessed_encoding and not "".join(columns).isascii():
        cleaner.remarks.append(
            f"The encoding was guessed to be {grid.guessed_encoding}; pass encoding= if names look wrong."
        )
    if cleaner.remarks:
        warn(" ".join(cleaner.remarks), DataWarning)
    table = pd.DataFrame(columns | {origin: ids[0], destination: ids[1]}, copy=False)
    names: dict[str, Any] = {"origin": origin, "destination": destination}
    flows = Flows(
        table, first, destinations=second, absent=absent, intrazonal=intrazonal, censored_below=censored_below, **names
    )
    flows._pairs = replace(flows._pairs, aliases={name.lower(): name for name in flows.columns})
    return flows


def _marks(given: str | Iterable[str]) -> frozenset[str]:
    return frozenset(
        map(labels.folded, given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
    )


def _only_table(
    grids: dict[str | None, Grid], matchers: Matchers, names: tuple[str, str], rows: str | None
) -> tuple[Grid, Records]:
    found, failure = {}, None
    for sheet, grid in grids.items():
        try:
            found[sheet] = grid, find_records(grid, matchers, names, rows)
        except NoTable as error:
            failure = failure or str(error)
    if len(found) > 1:
        raise InputError(f"Several sheets hold flows: {some(found)}. Choose one with sheet=.")
    if not found:
        raise InputError(failure)
    return next(iter(found.values()))
