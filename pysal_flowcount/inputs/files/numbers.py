"""Reading numbers as offices print them, without guessing between 1.234 and 1,234."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ...algebra import Array
from ...errors import InputError
from .labels import folded

_DASHES = ("-", "--", "---", "\u2010", "–", "—", "―", "−", "ー")
_SYMBOLS = (".", "..", "...", "・・・", ":", "/", "*", "**", "***", "x", "(x)", "×")
MARKS = frozenset([*_DASHES, *_SYMBOLS, "n/a", "na", "n.a.", "n.a", "(na)", "<na>", "nan", "null", "none", "#n/a"])
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+" for mark in (_OTHER[decimal], " ", "'’"))
    return rf"[-+]?(?:(?:[0-9]+|{grouped})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


@dataclass(frozen=True, eq=False)
class Readings:
    """The distinct cells of a column, and what each is worth under either decimal mark (NaN if nothing)."""

    inverse: Array
    cells: Array
    worth: dict[str, Array]
    is_mark: Array
    is_blank: Array

    @property
    def is_number(self) -> Array:
        return ~(np.isnan(self.worth["."]) & np.isnan(self.worth[","]))

    def witnesses(self, among: Array) -> dict[str, Any]:
        """For each decimal mark, a cell that can be read in that way alone."""
        only = {mark: among & ~np.isnan(self.worth[mark]) & np.isnan(self.worth[_OTHER[mark]]) for mark in _OTHER}
        return {mark: self.cells[found][0] for mark, found in only.items() if found.any()}

    def used(self, rows: Array) -> Array:
        return np.bincount(self.inverse[rows], minlength=len(self.cells)) > 0


def read_cells(codes: Array, values: Array, extra_marks: Collection[str]) -> Readings:
    inverse, distinct = pd.factorize(codes)
    cells = values[distinct]
    typed = np.array([isinstance(cell, Number | np.bool_) for cell in cells], dtype=bool)
    text = pd.Series(cells[~typed], dtype=object).astype("string[pyarrow]")
    unusual = ~text.str.fullmatch(r"[!-~]*").to_numpy(dtype=bool)
    text[unusual] = text[unusual].str.normalize("NFKC").str.strip().str.replace("−", "-")
    worth = {}
    for decimal in _OTHER:
        valid = text.str.fullmatch(_pattern(decimal)).to_numpy(dtype=bool)
        bare = text[valid].str.replace(f"[{_OTHER[decimal]} '’]", "", regex=True).str.replace(",", ".")
        worth[decimal] = np.full(len(cells), np.nan)
        worth[decimal][typed] = cells[typed].astype(float)
        worth[decimal][np.flatnonzero(~typed)[valid]] = bare.to_numpy(dtype=object).astype(float)
    # A caller's mark may look like a number, as -999 does.
    numeric_marks = pd.to_numeric(pd.Series(list(extra_marks), dtype=object), errors="coerce").dropna()
    is_mark = np.isin(worth["."], numeric_marks)
    for at in np.flatnonzero(np.isnan(worth["."]) & np.isnan(worth[","]) & (distinct > 0)):
        is_mark[at] = folded(cells[at]) in MARKS or folded(cells[at]) in extra_marks
    for readings in worth.values():
        readings[is_mark | np.isinf(readings)] = np.nan
    return Readings(inverse, cells, worth, is_mark, distinct == 0)


def choose_decimal(
    readings: Readings, used: Array, elsewhere: set[str], separator: str | None, name: str, remarks: list[str]
) -> str:
    """The column's decimal mark, from its own cells, then the other columns', then the kind of file."""
    cure = 'Pass decimal="." or decimal=",".'
    witnesses = readings.witnesses(used)
    if len(witnesses) == 2:
        raise InputError(
            f"{name} mixes {witnesses['.']!r} and {witnesses[',']!r}, which no one decimal mark fits. Correct the file."
        )
    doubtful = used & readings.is_number & (readings.worth["."] != readings.worth[","])
    if witnesses or len(elsewhere) == 1 or not doubtful.any():
        return next(iter(witnesses or elsewhere or "."))
    example = str(readings.cells[doubtful][0])
    beside_whole_numbers = (used & readings.is_number & ~doubtful).any()
    # Beside whole numbers, three digits after a mark point to thousands; without any, to decimals.
    likely = beside_whole_numbers == ("," in folded(example))
    if separator == "," and (likely or not beside_whole_numbers):
        return "."
    if separator == "," or (separator != ";" and likely):
        worth = readings.worth["."][doubtful][0]
        remarks.append(f'{example!r} in {name} was read as {worth:g}. If that is wrong, pass decimal=",".')
        return "."
    raise InputError(f"{example!r} in {name} is ambiguous: its mark could be for decimals or for thousands. {cure}")
