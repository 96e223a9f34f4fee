"""Which way a matrix runs, by the words above it and beside it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple, NoReturn

import numpy as np

from ...algebra import Array
from ...errors import InputError, some
from .. import labels
from ..flows import headings
from ..flows.guesses import Guess
from ..flows.headings import DESTINATION, ORIGIN, end_named
from ..labels import ZoneMatcher
from .grid import Grid

_ROWS_ABOVE = 5


class Words(NamedTuple):
    """`titles` stand alone above the matrix, where they could describe either side."""

    of_rows: list[str]
    of_columns: list[str]
    titles: list[str]


def _words(grid: Grid, header: int, stub: int, below: Array, zones: ZoneMatcher) -> Words:
    def texts(cells: Iterable[object]) -> list[str]:
        found = dict.fromkeys(map(labels.tidy, cells))
        return [text for text in found if text and not (zones.knows(text) or labels.is_total(text))]

    corner = str(grid.row(header)[stub])
    if "\n" in corner and headings.names_both_ends(corner.split()[0] + " " + corner.split()[-1]):
        return Words([], [], [corner.split()[0], corner.split()[-1]])  # a cell that is split by a diagonal
    first, *rest = re.split(r"[\\/|]| by ", labels.tidy(corner))
    words = Words(texts([first]), texts(rest), [])
    for column in range(stub):  # a heading further left, or a label merged down the side
        side = grid.values[grid.codes[below, column]]
        alone = np.count_nonzero(grid.codes[below, column]) == 1
        words.of_rows.extend(
            text for text in texts([grid.row(header)[column], *(side if alone else [])]) if end_named(text) is not None
        )
    for row in range(max(header - _ROWS_ABOVE, 0), header):
        cells = grid.row(row)
        if labels.is_note(next((cell for cell in cells if cell != ""), "")):
            continue
        if banners := [text for text in texts(cells[1:stub] + cells[stub + 1 :]) if not text.isdigit()]:
            is_own = row == header - 1 and len(banners) < 0.5 * np.count_nonzero(grid.codes[header]) + 1
            words.of_columns.extend(text for text in banners if is_own or end_named(text) is not None)
            words.of_rows.extend(
                text for text in texts(cells[:1] + cells[stub : stub + 1]) if is_own or end_named(text) is not None
            )
        else:
            words.titles.extend(text for text in texts(cells) if end_named(text) is not None)
    # The rows may be named in a line of their own, and then the corner names the columns.
    for row in below[:2]:
        line = texts([grid.row(row)[stub]])
        if line and np.count_nonzero(grid.codes[row]) == 1 and end_named(line[0]) is not None:
            return Words(line, words.of_rows + words.of_columns, words.titles)
    return words


def refuse_reversed(heading: str) -> NoReturn:
    raise InputError(
        f"The matrix's heading says {heading!r}, so its rows may be the destinations. "
        'Pass rows="destination" if they are, and rows="origin" if not.'
    )


def guess(grid: Grid, header: int, stub: int, below: Array, zones: ZoneMatcher) -> Guess | None:
    """None if the words put the origins in rows. Words that put the destinations there are an error."""
    of_rows, of_columns, titles = _words(grid, header, stub, below, zones)
    against = [text for text in of_rows if end_named(text) == DESTINATION]
    against += [text for text in of_columns if end_named(text) == ORIGIN]
    if against:
        refuse_reversed(against[0])
    # A title names both ends in any order that reads well, unless it is set out as a corner.
    corners = [text for text in titles if "\\" in text and end_named(text) == ORIGIN]
    if corners or headings.settle_direction(of_rows, of_columns):
        return None
    unclear = [text for text in of_rows + of_columns if text != zones.ids.name]
    unclear = [text for text in unclear if end_named(text) is not None or not headings.is_understood(text)]
    reason = f"{some(unclear + titles)} leaves it open" if unclear + titles else "no heading tells"
    return Guess(
        f"{reason}, and the matrix's rows were taken for the origins",
        'If that is right, pass rows="origin"; if not, rows="destination".',
    )
