"""Reading one table of flows from a file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import IO, Any, Literal

import pandas as pd

from ...errors import InputError, some
from ..flows.flows import Absent, Flows, Intrazonal
from ..flows.tables import IdName
from . import long_table
from .reader import Reader, conventions_of, with_aliases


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
    reader = Reader(path, zones, destinations, zone_id, (origin, destination), rows, sep, encoding, sheet)
    conventions = conventions_of(decimal, zero_marks, missing_marks, unmatched, censored_below, value)
    if reader.kind == "omx":
        if where:
            raise InputError("where= applies to a long table. Choose among an OMX file's matrices with value=.")
        table = reader.omx(conventions)
    else:
        found = reader.sheets(conventions)
        if len(found) > 1:
            raise InputError(f"Several sheets hold flows: {some(found)}. Choose one with sheet=.")
        table, value = reader.table(long_table.selected(next(iter(found.values())), where), conventions)
    reader.report()
    flows = Flows(
        table,
        reader.first,
        origin=reader.id_columns[0],
        destination=reader.id_columns[1],
        value=value,
        destinations=reader.second,
        absent=absent,
        intrazonal=intrazonal,
        censored_below=censored_below,
    )
    flows._pairs = with_aliases(flows._pairs)
    return flows
