"""Reading a panel of flows: a column of periods, stacked matrices, or a column or a sheet for each period."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from os import PathLike
from typing import IO, Any, Literal

import pandas as pd

from ...errors import InputError, some
from .. import labels
from ..flows.flows import Absent, Intrazonal
from ..flows.panel import FlowPanel
from ..flows.tables import IdName, check_where
from . import long_table
from .grid import Records, refuse_faults
from .reader import Reader, conventions_of, with_aliases
from .records import Conventions

_PERIOD_WORDS = {
    "year",
    "period",
    "date",
    "time_period",
    "quarter",
    "month",
    "wave",
    "jaar",
    "jahr",
    "annee",
    "année",
    "年",
}
# A heading such as 2010, X2010, flow_2010 or trips 2019Q4: its variable, and its period.
_WITH_YEAR = re.compile(
    r"(?P<name>.*?)[ _.]?(?P<period>(?<!\d)(19|20)\d\d([-/ ]?(Q[1-4]|\d\d|\d{4})){0,2})", re.IGNORECASE
)


def read_panel(
    path: str | PathLike[str] | IO[bytes] | IO[str],
    zones: pd.DataFrame,
    *,
    period: str | None = None,
    attributes: pd.DataFrame | None = None,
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
) -> FlowPanel:
    """Read the flows of several periods from a file, as `read_flows` reads one.

    The file may be a long table with a column of periods, matrices that are stacked by such a column, a long table with
    a column for each period (headed 2010 or flow_2010), or a workbook with a sheet for each period.

    Parameters
    ----------
    path : str, Path or open file
        The file. Its kind is found from its contents.
    zones : GeoDataFrame or DataFrame
        Ids are matched whatever their case, spacing or leading zeros, if the match is unique.
    period : str, optional
        The column of periods. By default, one with a usual name such as `year`, or the one that tells stacked matrices
        apart. If the periods are headings or sheets, it is what to call them, by default as `attributes` does,
        or "period".
    attributes : DataFrame, optional
        The zones' columns by period, as for `FlowPanel`.
    origin, destination, value, where, zone_id, destinations, absent, intrazonal, censored_below : optional
        As for `read_flows`. `where` may choose among the periods in any layout.
    rows, zero_marks, missing_marks, unmatched, decimal, sep, encoding, sheet : optional
        As for `read_flows`.

    Returns
    -------
    FlowPanel

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> import io
    >>> made = fc.simulate.panel_gravity(16, 5, seed=3)
    >>> file = io.StringIO(made.table.to_csv(index=False))
    >>> fc.read_panel(file, made.data[2001].zones).periods.tolist()
    [2001, 2002, 2003, 2004, 2005]
    """
    reader = Reader(path, zones, destinations, zone_id, (origin, destination), rows, sep, encoding, sheet)
    conventions = conventions_of(decimal, zero_marks, missing_marks, unmatched, censored_below, value)
    check_where(where)
    named = [
        *(where or {}),
        *getattr(attributes, "columns", ()),
        *getattr(getattr(attributes, "index", None), "names", ()),
    ]
    name = period or next((each for each in named if labels.folded(str(each)) in _PERIOD_WORDS), "period")
    of_periods = {key: wanted for key, wanted in (where or {}).items() if key == name}
    others = {key: wanted for key, wanted in (where or {}).items() if key != name}
    if reader.kind == "omx":
        table = _melted(reader.omx(replace(conventions, value=None)), reader.id_columns, name)
    elif len(sheets := reader.sheets(conventions)) > 1:
        if any(
            labels.folded(each) in _PERIOD_WORDS and len(set(codes)) > 2
            for records in sheets.values()
            for each, codes in (records.columns | records.strata).items()
        ):
            raise InputError(f"Several sheets hold panels of their own: {some(sheets)}. Choose one with sheet=.")
        parts = {_period_in(str(label)): long_table.selected(records, others) for label, records in sheets.items()}
        if len(parts) < len(sheets):
            raise InputError(
                f"Several sheets are of one period: {some(sheets)}. Keep one of each, or choose with sheet=."
            )
        table, value = _joined(reader, parts, conventions, name)
    elif (column := _period_column(records := next(iter(sheets.values())), period)) is not None:
        name, of_periods = period or (name if labels.folded(name) == labels.folded(column) else column), {}
        table, value = _joined(reader, _split(reader, records, column, where), conventions, name)
    else:
        wide = reader.table(long_table.selected(records, others), replace(conventions, value=None))[0]
        table = _melted(wide, reader.id_columns, name)
    reader.report()
    panel = FlowPanel(
        table,
        reader.first,
        period=name,
        attributes=attributes,
        origin=reader.id_columns[0],
        destination=reader.id_columns[1],
        value=value,
        where=of_periods,
        destinations=reader.second,
        absent=absent,
        intrazonal=intrazonal,
        censored_below=censored_below,
    )
    panel._pairs = list(map(with_aliases, panel._pairs))
    return panel


def _period_in(sheet: str) -> str:
    return found["period"] if (found := _WITH_YEAR.fullmatch(sheet.strip())) else sheet


def _period_column(records: Records, period: str | None) -> str | None:
    """None if the periods are the headings."""
    known = [name for name in records.columns | records.strata if not name.startswith("\0")]
    found = [
        name for name in known if labels.folded(name) in (_PERIOD_WORDS if period is None else {labels.folded(period)})
    ]
    found = found or (list(records.strata) if period is None else [])
    if len(found) > 1:
        raise InputError(f"{some(found)} could each be the column of periods. Name it with period=.")
    if not found and sum(_WITH_YEAR.fullmatch(name) is not None for name in known) < 2:
        if period is not None:
            long_table.column_called(records, period, "period")
        raise InputError(
            f"No periods were found: besides the ids, the file has {some(known, limit=12)}. Name their column with "
            "period=, or head a column for each as 2010 or flow_2010. For one period, use read_flows."
        )
    return found[0] if found else None


def _split(reader: Reader, records: Records, column: str, where: Mapping[str, Any] | None) -> dict[Hashable, Records]:
    """Each period is cleaned by itself, so that its totals are recognised."""
    strata = {name: codes for name, codes in records.strata.items() if name != column}
    columns = records.columns | {column: (records.columns | records.strata)[column]}
    records = long_table.selected(replace(records, columns=columns, strata=strata), where)
    codes, grid = records.columns[column], records.grid
    refuse_faults(grid, codes, records.rows, repr(column))
    is_flow = grid.apply(reader.matchers[0].knows, records.ids[0]) & grid.apply(
        reader.matchers[1].knows, records.ids[1]
    )
    if (blank := is_flow & (codes == 0)).any():
        raise InputError(f"{column!r} is blank in row {records.rows[blank][0] + 1}. Fill in any merged cells.")
    records = replace(records, columns={name: each for name, each in records.columns.items() if name != column})
    return {
        grid.values[code]: long_table.among(records, codes == code)
        for code in pd.unique(codes[is_flow if is_flow.any() else codes > 0])
    }


def _joined(
    reader: Reader, parts: Mapping[Any, Records], conventions: Conventions, name: str
) -> tuple[pd.DataFrame, str | None]:
    tables, value = list[pd.DataFrame](), None
    for label, records in parts.items():
        if labels.is_total(str(label)):
            reader.remarks.append(f"The {name} {label!r} was taken for a total, and left out.")
            continue
        try:
            table, value = reader.table(records, conventions)
        except InputError as error:
            raise InputError(f"In {name} {label}: {error}") from None
        if tables and set(table.columns) - {name} != set(tables[0].columns) - {name}:
            raise InputError(
                f"The columns in {name} {label} are not those of the first period. Give them the same headings."
            )
        tables.append(table.assign(**{name: label}))
    if not tables:
        raise InputError("The file has a heading but no flows between these zones. Check the file, and zone_id=.")
    return pd.concat(tables, ignore_index=True), value


def _melted(wide: pd.DataFrame, ids: list[str], name: str) -> pd.DataFrame:
    """A variable that has only one column, such as a distance, holds in every period."""
    found = {column: match for column in wide.columns if column not in ids and (match := _WITH_YEAR.fullmatch(column))}
    repeats = Counter(match["name"] for match in found.values())
    found = {column: match for column, match in found.items() if repeats[match["name"]] > 1}
    by_period, fixed = dict[str, dict[str, pd.Series]](), wide.drop(columns=list(found))
    for column, match in found.items():
        # R puts an X before a heading that is a number, and Stata users a y.
        variable = "flow" if match["name"].casefold() in ("", "x", "y") else match["name"]
        if variable in by_period.setdefault(match["period"], {}) or variable in fixed:
            raise InputError(f"The file has two columns for {variable!r} in {match['period']}. Rename one of them.")
        by_period[match["period"]][variable] = wide[column]
    if not by_period:
        raise InputError(
            f"No periods were found among {some(fixed.columns.drop(ids))}. For one period, use read_flows."
        )
    return pd.concat(
        [fixed.assign(**columns, **{name: label}) for label, columns in by_period.items()], ignore_index=True
    )
