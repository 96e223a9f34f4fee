"""The periods of a panel: their labels, their order, and how far apart they are."""

from __future__ import annotations

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...algebra import Array
from ...errors import InputError, some
from ..frames import Values
from ..labels import is_total

_DAY = re.compile(r"\d{4}-\d\d-\d\d([ T]00:00(:00)?)?")
_QUARTER_OR_MONTH = {"Q": re.compile(r"\d{4}[- ]?Q[1-4]", re.IGNORECASE), "M": re.compile(r"\d{4}-(0[1-9]|1[0-2])")}


class Timeline(NamedTuple):
    """The periods in order. `times` are in the smallest step between two, and labels without a time are one apart.

    `values` are what a formula sees: numbers as they are, dates as years with a fraction, and labels as ordered
    categories.
    """

    labels: pd.Index
    times: Array
    values: Values

    @property
    def is_dated(self) -> bool:
        return isinstance(self.values, np.ndarray)

    def position(self, period: Hashable) -> int:
        """-1 for a period that is not there, however it is typed."""
        own = [_plain(label) for label in self.labels]
        return own.index(label) if (label := _plain(period)) in own else -1


def _plain(label: Hashable) -> Hashable:
    """2010, 2010.0 and "2010" are one period, and so are a date and its text."""
    if isinstance(label, str):
        label = label.strip()
        if _DAY.fullmatch(label):
            with suppress(ValueError):
                return pd.Timestamp(label)
        for frequency, pattern in _QUARTER_OR_MONTH.items():
            if pattern.fullmatch(label):
                return pd.Period(label.replace(" ", "").upper(), frequency)
        if not re.fullmatch(r"-?\d+(\.\d+)?", label):
            return label
        label = float(label)
    if isinstance(label, date | np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, float | np.number):
        return int(label) if float(label).is_integer() else float(label)
    return label


def _as_dates(labels: list[Hashable]) -> pd.DatetimeIndex | None:
    """Dates, periods, and numbers that spell them: 20191231, 201912, or 20194 for a quarter."""
    if all(isinstance(label, pd.Period | pd.Timestamp) for label in labels):
        return pd.DatetimeIndex([getattr(label, "start_time", label) for label in labels])
    if not all(
        isinstance(label, int) and re.fullmatch(r"(18|19|20|21)\d\d(\d|\d\d|\d{4})", str(label)) for label in labels
    ):
        return None
    texts = [f"{text[:4]}{3 * int(text[4]) - 2:02}" if len(text) == 5 else text for text in map(str, labels)]
    dates = pd.to_datetime([text.ljust(7, "0").ljust(8, "1") for text in texts], format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else dates


def _times(labels: list[Hashable]) -> tuple[Array, Array] | None:
    """For spacing the periods, and for a formula."""
    if (dates := _as_dates(labels)) is None:
        are_numbers = all(isinstance(label, int | float) for label in labels)
        return (np.array(labels, dtype=float), np.array(labels, dtype=float)) if are_numbers else None
    months = np.asarray(12 * dates.year + dates.month - 1, dtype=float)
    # Months and years are of unequal length, and still one step each.
    if len(set(months)) == len(months) and (dates.day.nunique() == 1 or dates.is_month_end.all()):
        return months, months / 12
    days = np.asarray((dates - dates.min()) / pd.Timedelta(days=1))
    return days, dates.min().year + (dates.min().day_of_year - 1 + days) / 365.25


def _of_labels(labels: list[Hashable], codes: Array, name: Hashable, is_ordered: bool) -> tuple[Timeline, Array]:
    """Labels that all start with a year, such as 2011-12 or 1995-2000, are put in order by their numbers."""
    texts, order = list(map(str, labels)), np.arange(len(labels))
    dated = [bool(re.match(r"\D{0,3}(18|19|20)\d\d", text)) for text in texts]
    if strays := [
        text for text, is_dated in zip(texts, dated, strict=True) if is_total(text) or (sum(dated) > 1 and not is_dated)
    ]:
        raise InputError(
            f"{name!r} holds {some(strays)}, which is no period like the others. Leave it out with where=."
        )
    if all(dated) and not is_ordered:
        order = np.array(sorted(order, key=lambda at: list(map(int, re.findall(r"\d+", texts[at])))))
    texts = [texts[at] for at in order]
    values = pd.Categorical(texts, texts, ordered=True)
    return Timeline(pd.Index(texts, name=name), np.arange(len(texts)) * 1.0, values), np.argsort(order)[codes]


def timeline(column: pd.Series) -> tuple[Timeline, Array]:
    """The periods of a column, and each row's. Other labels keep their categories' order, or else the table's."""
    codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    if (codes < 0).any():
        raise InputError(
            f"The period {column.name!r} is empty in rows {some(column.index[codes < 0])}. Remove them, or if they "
            "stood under a merged cell, fill them with ffill()."
        )
    plain = [_plain(label) for label in distinct]
    labels = list(dict.fromkeys(plain))
    if len(labels) < 2:
        raise InputError(
            f"A panel needs at least two periods, and {column.name!r} holds only {some(labels) or 'nothing'}. For one "
            "period, use Flows and gravity."
        )
    if (found := _times(labels)) is None:
        return _of_labels(list(distinct), codes, column.name, isinstance(column.dtype, pd.CategoricalDtype))
    (times, values), order = found, np.argsort(found[0])
    labels, steps = [labels[at] for at in order], (times[order] - times.min()) / np.diff(times[order]).min()
    places = np.array([labels.index(label) for label in plain])
    return Timeline(pd.Index(labels, name=column.name), steps, values[order]), places[codes]
