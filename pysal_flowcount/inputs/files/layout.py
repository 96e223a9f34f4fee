"""Finding the one table of flows among a file's grids, long or matrix."""

from __future__ import annotations

import numpy as np

from ...errors import InputError, some
from ..labels import Matchers
from ..tables import IdName, named_ends
from . import long_table, matrix
from .grid import Grid, Records

_HEADER_WITHIN = 200


def _records_in(grid: Grid, matchers: Matchers, names: tuple[IdName, IdName], rows: str | None) -> Records | None:
    top = np.flatnonzero(grid.codes[: 20 * _HEADER_WITHIN].any(axis=1))[:_HEADER_WITHIN]
    records = long_table.by_headings(grid, top, matchers, names)
    # A column called source, from or to may hold something else.
    in_doubt = records is None or not all(
        records.grid.apply(m.knows, ids[:2000]).any() for m, ids in zip(matchers, records.ids, strict=True)
    )
    if in_doubt and None in named_ends(names):
        records = long_table.by_contents(grid, top, matchers, names) or records
    if records is not None and rows is not None:
        raise InputError("rows= applies to a matrix, and this is a long table. Use origin= and destination=.")
    return records or matrix.find_matrix(grid, top, matchers, rows)


def _refuse_known_layouts(grid: Grid, matchers: Matchers) -> None:
    """Two layouts that cannot be read, although their ids match."""
    codes = grid.codes[grid.rows_below(-1)[: 20 * _HEADER_WITHIN]]
    if not len(codes):
        return
    for row in codes[:10]:
        is_zone = grid.apply(matchers[1].knows, row)
        if len(set(grid.values[row[is_zone]])) > 3 and (codes[:, is_zone] == row[is_zone]).all(axis=1).sum() > 1:
            raise InputError("The file seems to stack several matrices. Save each in a file or a sheet of its own.")
    first_ids, second_ids = (grid.apply(matcher.knows, codes[:20]).all(axis=0) for matcher in matchers)
    if first_ids.any() and second_ids.any() and (first_ids | second_ids).sum() >= 2:
        raise InputError(
            "The file seems to be a long table without headings. Add a first row such as origin,destination,flow."
        )


def find_records(
    grids: dict[str | None, Grid], hidden: list[str], matchers: Matchers, names: tuple[IdName, IdName], rows: str | None
) -> Records:
    """`hidden` names the sheets that were passed over."""
    found = {sheet: records for sheet, grid in grids.items() if (records := _records_in(grid, matchers, names, rows))}
    if len(found) > 1:
        raise InputError(f"Several sheets hold flows: {some(found)}. Choose one with sheet=.")
    if found:
        return next(iter(found.values()))
    for grid in grids.values():
        _refuse_known_layouts(grid, matchers)
    start = [
        cell
        for grid in list(grids.values())[:1]
        for row in grid.rows_below(-1)[:3]
        for cell in grid.row(row)[:4]
        if cell != ""
    ]
    unread = f" The hidden sheets ({some(hidden)}) were not read: name one with sheet=." if hidden else ""
    raise InputError(
        f"No table of flows was found: the file starts with {some(start, limit=8) or 'nothing'}, and the zones' ids "
        f"look like {some(matchers[0].ids[:3])}. For a long table, name its id columns with origin= and destination=. "
        f"For a matrix, whose labels must be zone ids, name the zones' matching column with zone_id=.{unread}"
    )
