"""Finding the table in a grid, long or matrix, and listing its cells as records."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from ...algebra import Array
from ...errors import InputError, some
from ..headings import DESTINATION_WORDS, ORIGIN_WORDS
from . import labels
from .grid import Grid
from .labels import ZoneMatcher
from .numbers import read_cells

_HEADER_WITHIN = 200
_SAMPLE = 2000
Matchers = tuple[ZoneMatcher, ZoneMatcher]


class NoTable(InputError):
    """Nothing in the grid looks like flows between these zones."""


@dataclass(frozen=True, eq=False)
class Records:
    """The codes of each record's two labels and of its values, and the file's row that it came from."""

    ids: tuple[Array, Array]
    columns: dict[str, Array]
    rows: Array
    is_matrix: bool
    remarks: list[str] = field(default_factory=list)


def find_records(grid: Grid, matchers: Matchers, names: tuple[str, str], rows: str | None) -> Records:
    wanted = [
        labels.names_for(usual) if name == usual[0] else {labels.word(name)}
        for name, usual in zip(names, (ORIGIN_WORDS, DESTINATION_WORDS), strict=True)
    ]
    top = np.flatnonzero(grid.codes[: 20 * _HEADER_WITHIN].any(axis=1))[:_HEADER_WITHIN]
    for at in top:
        words = [labels.word(cell) for cell in grid.row(at)]
        found = [[column for column, word in enumerate(words) if word in side] for side in wanted]
        if not (found[0] and found[1]):
            continue
        best = [_best_column(grid, at, columns, matcher) for columns, matcher in zip(found, matchers, strict=True)]
        # Zones called D and O head the columns of a matrix.
        if best[0] != best[1] and not all(matchers[1].knows(grid.row(at)[column]) for column in best):
            if rows is not None:
                raise InputError("rows= applies to a matrix, and this is a long table. Use origin= and destination=.")
            return _long(grid, at, best)
    down, across = matchers[::-1] if rows == "destination" else matchers
    # A row of codes may stand above the names, so the header is the best row before the first of data.
    for at in top:
        known = {labels.folded(cell) for cell in grid.row(at) if across.knows(cell)}
        if len(known) >= max(min(2, len(across.ids)), 0.5 * (np.count_nonzero(grid.codes[at]) - 3)):
            if (records := _matrix(grid, at, down, across, rows)) is not None:
                return records
            break
    start = [cell for at in top[:3] for cell in grid.row(at)[:4] if cell != ""]
    raise NoTable(
        f"No table of flows was found: the file starts with {some(start, limit=8) or 'nothing'}, and the zones' ids "
        f"look like {some(matchers[0].ids[:3])}. For a long table, name its id columns with origin= and destination=. "
        "For a matrix, whose labels must be zone ids, name the zones' matching column with zone_id=."
    )


def _matches(grid: Grid, header: int, column: int, matcher: ZoneMatcher) -> int:
    return int(grid.apply(matcher.knows, grid.codes[header + 1 : header + _SAMPLE, column]).sum())


def _best_column(grid: Grid, header: int, columns: list[int], matcher: ZoneMatcher) -> int:
    return max(columns, key=lambda column: _matches(grid, header, column, matcher))


def _long(grid: Grid, header: int, id_columns: list[int]) -> Records:
    rows = header + 1 + np.flatnonzero(grid.codes[header + 1 :].any(axis=1))
    body, columns = grid.codes[rows], {}
    names, remarks = [labels.tidy(cell) for cell in grid.row(header)], []
    outer, inner = sorted(id_columns)
    if (merged := (body[:, outer] == 0) & (body[:, inner] > 0)).sum() >= 0.45 * len(body) > 0:
        body[:, outer] = body[np.maximum.accumulate(np.arange(len(body)) * ~merged), outer]
        remarks.append(f"Blank cells of {names[outer]!r} were read as merged with the cell above.")
    for at, name in enumerate(names):
        unnamed = not name or re.fullmatch(r"Unnamed: \d+", name)
        if unnamed and at < min(id_columns):  # row numbers
            continue
        if not unnamed and name.casefold() in [earlier.casefold() for earlier in names[:at]]:
            raise InputError(f"The file has two columns called {name!r}. Rename one of them.")
        if at not in id_columns:
            columns[f"\0{at}" if unnamed else name] = body[:, at]
    return Records((body[:, id_columns[0]], body[:, id_columns[1]]), columns, rows, False, remarks)


def _check_orientation(grid: Grid, header: int, stub: int, rows: Array) -> None:
    """Stop at a corner that names destinations first, or at a banner of origins above the columns."""
    corner = grid.row(header)[stub]
    below = {labels.word(cell) for cell in grid.values[grid.codes[rows[:2], stub]]}
    signs = [corner] if labels.names_destinations(corner) and not below & labels.names_for(ORIGIN_WORDS) else []
    if header:
        above = [labels.word(cell) for cell in grid.row(header - 1)[stub + 1 :] if cell != ""]
        signs += above[:1] if above and set(above) <= labels.names_for(ORIGIN_WORDS[:3]) else []
    if signs:
        raise InputError(
            f"The matrix's heading says {signs[0]!r}, so its rows may be the destinations. "
            'Pass rows="destination" if they are, and rows="origin" if not.'
        )


def _matrix(grid: Grid, header: int, down: ZoneMatcher, across: ZoneMatcher, orientation: str | None) -> Records | None:
    top = grid.codes[header]
    rows = header + 1 + np.flatnonzero(grid.codes[header + 1 :].any(axis=1))
    if top[0] and not top[-1] and across.knows(grid.values[top[0]]) and np.mean(grid.codes[rows, -1] > 0) > 0.5:
        top = np.roll(top, 1)  # R leaves out the corner cell
    is_zone = grid.apply(across.knows, top)
    first = max(int(is_zone.argmax()), 1)
    counts = [_matches(grid, header, column, down) for column in range(first)]
    if not max(counts):
        return None
    # Row numbers can pass for ids, so a column with a heading goes before one without.
    tied = [column for column in range(first) if counts[column] == max(counts)]
    stub = next((column for column in tied if top[column]), tied[-1])
    ids = grid.apply(down.position, grid.codes[rows, stub], int)
    if len(np.unique(ids[ids >= 0])) < 0.6 * np.sum(ids >= 0) or is_zone[stub + 1 :].sum() < min(2, len(across.ids)):
        return None  # a long table whose columns we could not name
    if orientation is None:
        _check_orientation(grid, header, stub, rows)

    def describes_zones(column: int) -> bool:
        """Whether a column before the values holds names or codes rather than flows."""
        cells = read_cells(grid.codes[rows[ids >= 0], column], grid.values, ())
        return column < stub or not (cells.is_number | cells.is_mark).any()

    skipped = [
        column for column in range(len(top)) if column != stub and not is_zone[column] and describes_zones(column)
    ]
    columns = [column for column in range(len(top)) if column != stub and column not in skipped]
    numeric = [
        grid.values[top[c]]
        for c in skipped
        if read_cells(grid.codes[rows[ids >= 0], c], grid.values, ()).is_number.any()
    ]
    remarks = [f"Columns left of the zone ids were not read: {some(numeric)}."] if any(numeric) else []
    if grid.widths is not None:
        filled = rows[ids >= 0]
        if len(short := filled[grid.widths[filled] < np.median(grid.widths[filled])]):
            remarks.append(
                f"Row(s) {some(short + 1)} have fewer cells than the others: check that no value has shifted."
            )
    by_row, by_column = np.repeat(grid.codes[rows, stub], len(columns)), np.tile(top[columns], len(rows))
    pair = (by_column, by_row) if orientation == "destination" else (by_row, by_column)
    return Records(
        pair,
        {"flow": grid.codes[rows][:, columns].ravel()},
        np.repeat(rows, len(columns)),
        True,
        remarks,
    )
