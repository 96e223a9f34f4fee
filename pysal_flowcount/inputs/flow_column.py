"""Telling which column of a long table holds the flows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from ..algebra import Array
from ..errors import some
from . import headings
from .frames import Values, require_column

_NAMED = re.compile(r"flows?|count|trips|value|n", re.IGNORECASE)
# Below this many rows, a pattern in the values may be chance.
_ENOUGH = 6


def _is_row_number(values: Array) -> bool:
    known = np.sort(values[~np.isnan(values)])
    return len(known) > 1 and (len(known) >= _ENOUGH or known[0] in (0, 1)) and bool((np.diff(known) == 1).all())


def _describes_an_end(values: Array, end: Array) -> bool:
    """Whether the value follows from one end alone, as a code or a population does."""
    if len(values) < _ENOUGH:
        return False
    by_zone = np.full(end.max() + 1, np.nan)
    by_zone[end] = values
    repeats = len(values) >= 2 * int(np.count_nonzero(~np.isnan(by_zone)))
    return repeats and np.array_equal(by_zone[end], values, equal_nan=True)


def _doubt(name: Hashable, values: Array, ends: tuple[Array, Array]) -> int:
    """0 for a column that is named as flows are, 1 for one that could hold them, and more for those that hardly do."""
    if _NAMED.fullmatch(str(name)) and not (len(str(name)) == 1 and _is_row_number(values)):
        return 0
    known = values[~np.isnan(values)]
    if not len(known) or headings.looks_like_margin(name):
        return 3
    years = known.min() >= 1900 and known.max() <= 2100 and not (known % 1).any()
    if years or _is_row_number(values) or any(_describes_an_end(values, end) for end in ends):
        return 3
    return 2 if headings.looks_like_label(name) or set(pd.unique(known)) <= {0, 1} else 1


def choose(
    table: Mapping[Hashable, Values], ends: tuple[Array, Array], given: Hashable | None
) -> tuple[Hashable | None, list[str]]:
    """The given column or else the likeliest, from each row's zones, and a remark if others were as likely."""
    if given is not None:
        require_column(table, given, "the flow table")
        return given, []
    columns = {name: values for name, values in table.items() if isinstance(values, np.ndarray)}
    for name, values in table.items():
        is_named_text = isinstance(values, pd.Categorical) and _NAMED.fullmatch(str(name))
        if is_named_text and pd.Series(values).dropna().iloc[:1000].astype(str).str.match(r"\W*\d").mean() > 0.5:
            return name, []  # using it will say that it is text, where another column would pass for it unnoticed
    candidates = [name for name in columns if not headings.looks_like_cost(name)]
    if len(candidates) < 2:
        return next(iter(candidates), None), []
    named = [name for name in candidates if _NAMED.fullmatch(str(name)) and len(str(name)) > 1]
    doubts = {name: _doubt(name, columns[name], ends) for name in named or candidates}
    best, *rivals = (name for name, doubt in doubts.items() if doubt == min(doubts.values()))
    remark = f"{best!r} was taken for the flows, and not {some(rivals)}. Pass value= to say which column holds them."
    return best, [remark] if rivals else []
