"""The checked contents of a flow table: one matrix per column, in the zones' order."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._memory import require_doubles
from ..algebra import Array
from ..errors import DataWarning, InputError, some, warn
from .distances import geometries, kilometres
from .frames import Values, plain, require_column

_COST_LIKE = re.compile(
    r"(?<![a-z])(dist|distance|dij|costs?|time|km|miles|minutes|fare|price)(?![a-z])|距離", re.IGNORECASE
)
_FLOW_LIKE = re.compile(r"flows?|count|trips|value|n", re.IGNORECASE)


def looks_like_cost(column: Hashable) -> bool:
    return _COST_LIKE.search(str(column)) is not None


@dataclass(frozen=True, eq=False)
class Pairs:
    """Columns are flat, origin by origin, and empty (NaN) for pairs that the table did not list."""

    origins: pd.DataFrame
    second_layer: pd.DataFrame | None
    columns: dict[Any, Values]
    implied_zeros: Array | None
    diagonal_hidden: bool
    id_columns: tuple[str, str]
    # Other spellings of the columns' names.
    aliases: dict[str, str] = field(default_factory=dict)
    # An empty flow among the `censorable` pairs was withheld for being under `censored_below`.
    censored_below: float | None = None
    censorable: Array | None = None
    diagonal_declared: bool = False

    @property
    def square(self) -> bool:
        return self.second_layer is None

    @property
    def destinations(self) -> pd.DataFrame:
        return self.origins if self.second_layer is None else self.second_layer

    @property
    def layers(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return self.origins, self.destinations

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.origins), len(self.destinations)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def diagonal(self) -> slice:
        return slice(None, None, self.shape[1] + 1)

    def index(self, cells: Array | None = None) -> pd.MultiIndex:
        """(origin, destination) labels of all pairs, or of the given flat positions."""
        codes = np.divmod(np.arange(self.size) if cells is None else cells, self.shape[1])
        levels = [layer.index for layer in self.layers]
        return pd.MultiIndex(levels, codes, names=["origin", "destination"], verify_integrity=False)

    def name_pairs(self, mask: Array) -> str:
        cells = np.flatnonzero(mask)
        return f"{len(cells):,} pair(s): {some(self.index(cells[:5]), len(cells))}"

    @cached_property
    def distance(self) -> Array:
        cure = "add a distance column to the flow table"
        layers = self.layers[:1] if self.square else self.layers
        return kilometres(*(geometries(layer, "Measuring distance", cure) for layer in layers))

    @property
    def main_column(self) -> Any:
        """The column that most likely holds the flows; None if there is no candidate."""
        numeric = [name for name, values in self.columns.items() if isinstance(values, np.ndarray)]
        named = [name for name in numeric if _FLOW_LIKE.fullmatch(str(name))]
        return next(iter(named + [name for name in numeric if not looks_like_cost(name)]), None)

    def resolve(self, name: Any) -> Any:
        """A column's own name, given any spelling of it."""
        return self.aliases.get(name, name)

    def as_flows(self, column: Hashable) -> Array:
        """A column with the rules for absent pairs and for the diagonal applied."""
        column = self.resolve(column)
        require_column(self.columns, column, "the flow table")
        values = self.columns[column]
        if isinstance(values, pd.Categorical):
            raise InputError(
                f"The flows in {column!r} must be numbers, but they hold {some(values.categories, limit=3)}. "
                "Convert them with pandas.to_numeric, or read the file with read_flows."
            )
        if self.implied_zeros is not None or self.diagonal_hidden:
            values = values.copy()
            if self.implied_zeros is not None:
                values[self.implied_zeros] = 0.0
            if self.diagonal_hidden:
                values[self.diagonal] = np.nan
        return values

    def withheld(self, column: Hashable) -> Array:
        """A flat mask of the flows that are known only to lie under the threshold."""
        if self.censorable is None:
            return np.zeros(self.size, dtype=bool)
        empty = np.isnan(self.as_flows(column))
        if self.square and not self.diagonal_declared and empty[self.diagonal].all():
            empty[self.diagonal] = False  # they were not recorded: flows within zones are not the small ones
        return self.censorable & empty

    def warn_of_small_flows(self, column: Hashable) -> list[str]:
        if self.censored_below is None or not (small := self.as_flows(column) < self.censored_below).any():
            return []
        message = (
            f"Flows under {self.censored_below:g} are said to be withheld, yet {column!r} is under that for "
            f"{self.name_pairs(small)}. They are used as given, and a withheld flow may still be zero. If zeros are "
            "published and only small positive flows are withheld, that biases the fit: leave the zeros empty too."
        )
        return [warn(message, DataWarning)]

    def warn_of_zero_diagonal(self, column: Hashable) -> list[str]:
        if not self.square or self.diagonal_hidden:
            return []
        within = self.columns[self.resolve(column)][self.diagonal]
        if self.implied_zeros is not None:
            within = np.where(self.implied_zeros[self.diagonal], 0.0, within)
        if not (within == 0).all():
            return []
        message = (
            f"Every flow within a zone in {column!r} is zero. If those zeros stand for flows that were "
            'not recorded, pass intrazonal="missing" to Flows.'
        )
        return [warn(message, DataWarning)]

    def select(self, rows: Array, columns: Array) -> Pairs:
        """The pairs among some zones, given by position."""
        if all(np.array_equal(at, np.arange(size)) for at, size in zip((rows, columns), self.shape, strict=True)):
            return self
        cells = (rows[:, None] * self.shape[1] + columns).ravel()
        return replace(
            self,
            origins=self.origins.iloc[rows],
            second_layer=None if self.square else self.destinations.iloc[columns],
            columns={name: values[cells] for name, values in self.columns.items()},
            implied_zeros=None if self.implied_zeros is None else self.implied_zeros[cells],
            censorable=None if self.censorable is None else self.censorable[cells],
        )


def require_room(shape: tuple[int, int], matrices: float, task: str) -> None:
    pairs = f"{shape[0]:,} by {shape[1]:,} zones ({shape[0] * shape[1]:,} pairs)"
    require_doubles(matrices * shape[0] * shape[1], f"{task} for {pairs}", "Merge zones, or take a smaller region.")


def _locate(ids: pd.Series, zones: pd.DataFrame, role: str) -> Array:
    codes, labels = pd.factorize(ids)
    if (codes < 0).any():
        raise InputError(f"The {role} is empty in rows {some(ids.index[codes < 0])} of the flow table. Remove them.")
    found = zones.index.get_indexer(pd.Index(np.asarray(labels)))
    if (found < 0).any():
        raise InputError(
            f"The flow table has unknown {role} ids: {some(labels[found < 0])}. The zones' ids look like "
            f"{some(zones.index[:3])}. Name the zones' id column with zone_id=, give both the same type, "
            "or remove those rows."
        )
    return found[codes]


def spread(table: pd.DataFrame, frame: Pairs) -> tuple[dict[Any, Values], Array]:
    """Each column of a long table laid out over all the pairs of `frame`, and which pairs were listed."""
    for name, role in zip(frame.id_columns, ("origin", "destination"), strict=True):
        require_column(table.columns, name, f"the flow table (name its {role} column with {role}=)")
    names = [name for name in table.columns if name not in frame.id_columns and table[name].dtype.name != "geometry"]
    require_room(frame.shape, len(names) + 1, "Holding the flows")
    cells = _locate(table[frame.id_columns[0]], frame.origins, "origin") * frame.shape[1]
    cells += _locate(table[frame.id_columns[1]], frame.destinations, "destination")
    listed = np.zeros(frame.size, dtype=bool)
    listed[cells] = True
    if np.count_nonzero(listed) < len(cells):
        repeated = frame.name_pairs(np.bincount(cells, minlength=frame.size) > 1)
        raise InputError(f"The flow table has duplicate rows for {repeated}. Sum them with groupby, or keep one each.")
    columns: dict[Any, Values] = {}
    for name in names:
        values = plain(table[name])
        if isinstance(values, pd.Categorical):
            codes = np.full(frame.size, -1, dtype=values.codes.dtype)
            codes[cells] = values.codes
            columns[name] = pd.Categorical.from_codes(codes, dtype=values.dtype)
        else:
            columns[name] = np.full(frame.size, np.nan)
            columns[name][cells] = values
    return columns, listed


def settle_absent(
    frame: Pairs, listed: Array, absent: str | None, intrazonal: str | None, censored_below: float | None
) -> Pairs:
    """Decide what the pairs that the table does not list stand for."""
    hidden = frame.square and (intrazonal == "missing" or (intrazonal is None and not listed[frame.diagonal].any()))
    unlisted = ~listed
    if hidden:
        unlisted[frame.diagonal] = False
    if absent is None and censored_below is None and unlisted.any():
        raise InputError(
            f'The flow table has no row for {frame.name_pairs(unlisted)}. Pass absent="zero" if nothing '
            'moved between them, absent="missing" if their flows are unobserved, or censored_below= if they were '
            "withheld for being under a threshold."
        )
    frame = replace(
        frame, implied_zeros=unlisted if absent == "zero" and unlisted.any() else None, diagonal_hidden=hidden
    )
    if censored_below is None:
        return frame
    censorable = np.ones(frame.size, dtype=bool) if absent is None else ~unlisted
    if hidden:
        censorable[frame.diagonal] = False
    return replace(
        frame, censored_below=float(censored_below), censorable=censorable, diagonal_declared=intrazonal == "observed"
    )
