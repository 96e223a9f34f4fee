"""Flows that come as a matrix in memory."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...algebra import Array
from ...errors import DataWarning, InputError, warn
from ..frames import as_pandas, numbers
from .headings import are_reversed, end_named, is_understood
from .pairs import require_room

Ids = tuple[pd.Index, pd.Index]


def labelled(matrix: pd.DataFrame | ArrayLike, ids: Ids) -> pd.DataFrame:
    """The matrix as a frame of floats, which may share the caller's memory."""
    require_room((len(ids[0]), len(ids[1])), 2.5, "Holding the flows")
    if (converted := as_pandas(matrix)) is not matrix:  # it has no index, so its first column holds the origins
        matrix = converted.set_index(converted.columns[0])
    if not isinstance(matrix, pd.DataFrame):
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        if matrix.shape != (len(ids[0]), len(ids[1])):
            raise InputError(
                f"The matrix has shape {matrix.shape}, but there are {len(ids[0]):,} origins and "
                f"{len(ids[1]):,} destinations. Pass a row per origin and a column per destination."
            )
        matrix = pd.DataFrame(matrix, *ids, copy=False)
    axes = matrix.index.name or "", matrix.columns.name or ""
    unclear = [name for name in axes if name not in (ids[0].name, ids[1].name) and not is_understood(name)]
    if are_reversed(*axes) or (unclear and axes[0] != axes[1] and end_named(axes[0]) == end_named(axes[1])):
        warn(
            f"The matrix's rows are called {axes[0]!r} and its columns {axes[1]!r}. The rows are "
            "read as origins. If they are "
            "destinations, pass its transpose; if not, rename its axes.",
            DataWarning,
        )
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in matrix.dtypes):
        values = matrix.to_numpy(dtype=float)
    else:
        values = np.column_stack([numbers(column, f"Column {label!r}") for label, column in matrix.items()])
    return pd.DataFrame(values, matrix.index, matrix.columns, copy=False)


def in_zone_order(matrix: pd.DataFrame, ids: Ids) -> Array | None:
    """A flat copy of the values, origin by origin, if the labels are just the zones' ids in some order."""
    places = []
    for labels, wanted in zip(matrix.axes, ids, strict=True):
        if len(labels) != len(wanted) or not labels.is_unique or labels.dtype != wanted.dtype:
            return None
        places.append(labels.get_indexer(wanted))
    if min(at.min() for at in places) < 0:
        return None
    return np.ascontiguousarray(matrix.to_numpy()[np.ix_(*places)]).ravel()


def as_long_table(matrix: pd.DataFrame, name: str) -> pd.DataFrame:
    require_room(matrix.shape, 6, "Holding the flows")
    pairs = pd.MultiIndex.from_product([matrix.index, matrix.columns])
    table = pd.DataFrame({name: matrix.to_numpy().ravel()})
    for side, level, codes in zip(("origin", "destination"), pairs.levels, pairs.codes, strict=True):
        table[side] = pd.Categorical.from_codes(codes, np.asarray(level))
    return table
