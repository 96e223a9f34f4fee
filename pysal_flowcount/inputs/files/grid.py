"""Any supported file as a grid of cells."""

from __future__ import annotations

import csv
import io
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._memory import require_doubles
from ...algebra import Array
from ...errors import InputError, check_choice
from . import decoding


@dataclass(frozen=True, eq=False)
class Grid:
    """`values[codes[row, column]]` is a cell: text, or a number from a typed file. Code 0 is a blank.

    Work is done once per distinct value. `separator` is None for a typed file.
    """

    codes: Array
    values: Array
    separator: str | None = None
    guessed_encoding: str | None = None
    # How many fields each row of a text file has.
    widths: Array | None = None

    def row(self, index: int) -> list[Any]:
        return list(self.values[self.codes[index]])

    def apply(self, function: Callable[[Any], Any], codes: Array, dtype: Any = bool) -> Array:
        inverse, distinct = pd.factorize(codes.ravel())
        return np.array([function(value) for value in self.values[distinct]], dtype)[inverse].reshape(codes.shape)


def _grid(columns: Iterable[pd.Series], header: list[Any] | None = None, **origin: Any) -> Grid:
    values, coded = [np.array([""], dtype=object)], []
    used = 1
    for column in columns:
        codes, found = pd.factorize(column)
        distinct = np.asarray(found, dtype=object)
        blank = np.array([isinstance(value, str) and not value.strip() for value in distinct] + [True])
        coded.append(np.where(blank[codes], 0, codes + used).astype(np.int32))
        values.append(distinct)
        used += len(distinct)
    cells = np.column_stack(coded) if coded else np.zeros((0, 0), dtype=np.int32)
    if header is not None:
        top = [0 if name == "" else used + at for at, name in enumerate(header)]
        cells, values = (
            np.vstack([np.array(top, dtype=np.int32), cells]),
            [*values, np.fromiter(header, object)],
        )
    return Grid(cells[:, cells.any(axis=0)], np.concatenate(values), **origin)


def _text_grid(
    content: bytes, options: dict[str, Any], is_zone: Callable[[str], bool], recognised: Callable[[str], bool]
) -> Grid:
    text, guessed = decoding.decode(content, options["encoding"], recognised)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError("The file is not text, xlsx or Parquet. Save it as one of those, or pass encoding=.")
    separator = options["sep"] or decoding.find_separator(text, is_zone)
    lines = text.split("\n")
    widths = np.array([1 + line.count(separator) for line in lines])
    try:
        if '"' in text:
            widths = np.array([*map(len, csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))])
        width = int(widths.max())
        require_doubles(2.0 * width * len(lines), f"A table of {len(lines):,} by {width:,} cells", "Check sep=.")
        del lines
        table = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(max(width, 1)),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"The file cannot be split into cells: {error}. Look for an unclosed quote, or pass sep=."
        ) from None
    grid = _grid((column for _, column in table.items()), separator=separator, guessed_encoding=guessed, widths=widths)
    for cell in grid.values if '"' in text else ():
        if "\n" in cell and any(
            separator in line and any(map(is_zone, line.split(separator))) for line in cell.split("\n")
        ):
            raise InputError(f"A stray quote makes one cell of several rows, at {cell[:40]!r}. Remove the quote.")
    return grid


def _typed_grids(content: bytes, sheet: Any) -> dict[str | None, Grid]:
    try:
        if content.startswith(b"PAR1"):
            table = pd.read_parquet(io.BytesIO(content))
            levels = [table.index.get_level_values(at).to_series() for at in range(table.index.nlevels)]
            header = ["" if name is None else name for name in table.index.names] + list(table.columns)
            return {None: _grid([*levels, *(column for _, column in table.items())], header, separator=",")}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # openpyxl's remarks on styles
            sheets = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except Exception as error:  # the readers raise many kinds on damaged files
        raise InputError(f"The file is damaged, or is not what it seems: {error}. Get a fresh copy.") from error
    if isinstance(sheet, int) and -len(sheets) <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    check_choice("sheet", sheet, [*sheets, None])
    return {
        name: _grid(column for _, column in table.items()) for name, table in sheets.items() if sheet in (None, name)
    }


def read_grids(
    source: Any, options: dict[str, Any], is_zone: Callable[[str], bool], recognised: Callable[[str], bool]
) -> dict[str | None, Grid]:
    """One grid for each sheet. The format is told from the content, whatever the file is called."""
    if hasattr(source, "read"):
        content = source.read()
        if isinstance(content, str):
            content, options = content.encode(), options | {"encoding": "utf-8"}
    elif isinstance(source, str | os.PathLike) and (path := Path(source).expanduser()).is_file():
        decoding.require_room_for(path.stat().st_size)
        content = path.read_bytes()
    else:
        shown = str(source) if isinstance(source, str | os.PathLike) else type(source).__name__
        raise InputError(f"There is no file at {shown!r}. Pass the path of a local file, or an open file.")
    content = decoding.unpacked(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("The file is an old .xls or a locked workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PAR1") or decoding.is_workbook(content):
        return _typed_grids(content, options["sheet"])
    return {None: _text_grid(content, options, is_zone, recognised)}
