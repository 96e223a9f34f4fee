"""Reading flow tables from files as statistics offices and spreadsheets write them.

`formats` tells the kind of file. `decoding`, `workbooks` and `stata` turn it into a `grid` of cells. `layout` finds a
`long_table` or a `matrix` there, whose `direction` its headings or the `roles` in its labels give. `records` matches
the ids and reads the numbers. `omx` needs none of this.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import IO, Any, Literal

import pandas as pd

from ...errors import DataWarning, InputError, check_choice, check_positive, warn
from .. import labels
from ..amounts import MARKS
from ..flows import flow_column
from ..flows.flows import Absent, Flows, Intrazonal
from ..flows.headings import DESTINATION_WORDS, ORIGIN_WORDS
from ..flows.layers import layers
from ..flows.tables import ROLES, IdName, parts_of
from . import formats, long_table
from .grid import Records, content_of, read_grids
from .layout import find_records
from .omx import read_omx
from .records import Cleaner, Conventions

_KNOWN_WORDS = {*ORIGIN_WORDS, *DESTINATION_WORDS, *labels.TOTAL_WORDS, *MARKS}


def read_flows(
    path: str | PathLike[str] | IO[bytes] | IO[str],
    zones: pd.DataFrame,
    *,
    origin: IdName = "origin",
    destination: IdName = "destination",
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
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
    """Read flows from a long table or a matrix in a file, compressed or not.

    It may be CSV or other text, xlsx, xls, ods, Parquet, Feather, Stata, or with the `omx` extra OMX.

    Titles, notes and blank rows are skipped. Totals and marks are reported in one warning. What is
    ambiguous raises an error that names the argument which settles it.

    Parameters
    ----------
    path : str, Path or open file
        The file. Its kind is found from its contents.
    zones : GeoDataFrame or DataFrame
        Ids are matched whatever their case, spacing or leading zeros, if the match is unique.
    origin, destination : str or list of str
        A long table's id columns; a list joins the parts of an id. The defaults also find the usual
        names, such as `from` and `to`, and failing those the columns that hold zone ids.
    value, where, zone_id, destinations, absent, intrazonal, censored_below : optional
        As for `Flows`. With `censored_below`, marks stand for withheld flows, and so does one such as ``<10``.
    rows : {"origin", "destination"}, optional
        What the rows of a matrix are. If no heading tells, they are taken for origins, with a warning.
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
        A workbook's sheet, if several hold flows. A number counts the visible ones; a hidden one is read
        only by its name.

    Returns
    -------
    Flows
        A matrix's values are named `flow`. A long table's columns answer to their headings, and to
        those in lower case.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> import io, os
    >>> import pandas as pd
    >>> towns = pd.DataFrame({"population": [900, 400]}, index=["Ash", "Elm"])
    >>> file = io.BytesIO(os.linesep.join(["from,to,trips", "Ash,Elm,7", "Elm,Ash,12"]).encode())
    >>> print(fc.read_flows(file, towns).matrix())
    destination   Ash  Elm
    origin
    Ash           NaN  7.0
    Elm          12.0  NaN
    """
    check_choice("rows", rows, ("origin", "destination", None))
    check_choice("unmatched", unmatched, ("raise", "drop"))
    check_choice("decimal", decimal, (".", ",", None))
    if sep is not None and not (isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n'):
        raise InputError(f"sep must be one character, such as ';', not {sep!r}.")
    first, second = layers(zones, destinations, zone_id)
    both = first, first if second is None else second
    matchers, (content, is_text) = labels.matchers_for(first, second), content_of(path)
    empty_marks = _marks(missing_marks)
    if censored_below is not None:
        check_positive("censored_below", censored_below, "the smallest flow that is published")
        empty_marks |= _marks(f"<{censored_below:g}")
    conventions = Conventions(decimal, _marks(zero_marks), empty_marks, unmatched, censored_below, value)
    if (kind := formats.kind_of(content)) == "omx":
        if where:
            raise InputError("where= applies to a long table. Choose among an OMX file's matrices with value=.")
        ids, columns, remarks = read_omx(content, both, rows, conventions)
    else:
        options: dict[str, Any] = {"sep": sep, "encoding": "utf-8" if is_text else encoding, "sheet": sheet}
        options |= {"value": value, "marks": conventions.zero_marks | empty_marks}
        records = long_table.selected(_find(content, kind, options, matchers, (origin, destination), rows), where)
        value = None if value is None else long_table.column_called(records, value, "value")
        remarks = [] if zone_id is not None else _check_row_numbers(records, *both)
        cleaner = Cleaner(records, matchers, replace(conventions, value=value))
        ids, columns = cleaner.table()
        remarks = cleaner.remarks + remarks
        if records.guess is not None and len(ids[0]):
            ends = ids[0].codes.astype(int), ids[1].codes.astype(int)
            main = flow_column.choose(columns, ends, value)[0]
            remarks = records.guess.remarks((both[0].index, both[1].index), ends, columns.get(str(main))) + remarks
        if (guess := records.grid.guessed_encoding) and not "".join(columns).isascii():
            remarks.append(f"The encoding was guessed to be {guess}; pass encoding= if names look wrong.")
    if not len(ids[0]):
        raise InputError("The file has a heading but no flows between these zones. Check the file, and zone_id=.")
    if remarks:
        warn(" ".join(remarks), DataWarning)
    start, end = (
        name if isinstance(name, str) else role for name, role in zip((origin, destination), ROLES, strict=True)
    )
    flows = Flows(
        pd.DataFrame(columns | {start: ids[0], end: ids[1]}, copy=False),
        first,
        origin=start,
        destination=end,
        value=value,
        destinations=second,
        absent=absent,
        intrazonal=intrazonal,
        censored_below=censored_below,
    )
    flows._pairs = replace(flows._pairs, aliases={name.lower(): name for name in flows.columns})
    return flows


def _find(
    content: bytes,
    kind: str,
    options: dict[str, Any],
    matchers: labels.Matchers,
    names: tuple[IdName, IdName],
    rows: str | None,
) -> Records:
    words = _KNOWN_WORDS | {labels.folded(part) for name in names for part in parts_of(name)}

    def is_zone(cell: str) -> bool:
        return matchers[0].knows(cell) or matchers[1].knows(cell)

    grids, hidden = read_grids(
        content, kind, options, is_zone, lambda cell: is_zone(cell) or labels.folded(cell) in words
    )
    return find_records(grids, hidden, matchers, names, rows)


def _check_row_numbers(records: Records, *zones: pd.DataFrame) -> list[str]:
    sides = zip(zones, records.ids, strict=True)
    found = (
        remark
        for layer, codes in sides
        for remark in labels.check_row_numbers(layer, records.grid.values[pd.unique(codes)])
    )
    return list(dict.fromkeys(found))


def _marks(given: str | Iterable[str]) -> frozenset[str]:
    return frozenset(
        map(labels.folded, given if isinstance(given, Iterable) and not isinstance(given, str) else [given])
    )
