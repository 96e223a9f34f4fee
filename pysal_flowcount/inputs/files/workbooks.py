"""The cells of a workbook's sheets, with errors and formulas that have no value kept as text, so that they are refused.

calamine would read every kind of workbook, but it turns those cells into blanks.
"""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

from ...errors import InputError, check_choice, filtered

Cells = list[list[Any]]
_LONGEST_DAYS = 60


class Sheet(NamedTuple):
    visible: bool
    cells: Callable[[], Cells]


def _as_duration(cell: Any, epoch: datetime) -> Any:
    """A duration of a day or more that is shown as a time of day comes as a date in the calendar's first days."""
    if not isinstance(cell, datetime) or not timedelta(0) <= cell - epoch < timedelta(_LONGEST_DAYS + 1):
        return cell
    return cell - epoch - timedelta(epoch.year < 1900)  # Excel counts a 29 February 1900


def _xlsx(content: bytes) -> dict[str, Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
    has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
    # Programs that write formulas without working them out store zeros, and ask for a calculation on opening.
    never_calculated = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) is not None
    books = [
        openpyxl.load_workbook(io.BytesIO(content), True, data_only=only) for only in (True, False)[: 1 + has_formulas]
    ]

    def cells(name: str) -> Cells:
        for book in books:
            book[name].reset_dimensions()  # some programs state the wrong size
        values = [[_as_duration(cell, books[0].epoch) for cell in row] for row in books[0][name].values]
        if not has_formulas:
            return values
        both = zip(books[0][name].rows, books[1][name].rows, strict=True)
        formulas = [
            (at, column, stored, cell.value)
            for at, rows in enumerate(both)
            for column, (stored, cell) in enumerate(zip(*rows, strict=True))
            if cell.data_type == "f"
        ]
        stale = never_calculated and not any(stored.value for *_, stored, _ in formulas)
        for at, column, stored, formula in formulas:
            if stale or (stored.value is None and stored.data_type == "n"):
                values[at][column] = formula if isinstance(formula, str) and len(formula) > 1 else "=…"
        return values

    return {
        sheet.title: Sheet(sheet.sheet_state == "visible", partial(cells, sheet.title)) for sheet in books[0].worksheets
    }


def _xls(content: bytes) -> dict[str, Sheet]:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in content:
        raise InputError("The workbook is locked with a password. Save a copy without one.")
    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:  # a duration is stored as a date in the first days of the calendar
            return (
                timedelta(cell.value)
                if cell.value < _LONGEST_DAYS
                else xlrd.xldate_as_datetime(cell.value, book.datemode)
            )
        return cell.value

    def cells(sheet: Any) -> Cells:
        return [list(map(value, row)) for row in sheet.get_rows()]

    return {sheet.name: Sheet(sheet.visibility == 0, partial(cells, sheet)) for sheet in book.sheets()}


def _with_faults_as_text(xml: str) -> str:
    """An OpenDocument sheet in which each error, and each formula without a value, is a cell of plain text."""

    def as_text(cell: re.Match[str]) -> str:
        shown = re.search(r"<text:p[^>]*>([^<]*)", cell[0])
        has_value = re.search(r'office:(\w+-)?value="[^"]', cell[1]) is not None
        if 'value-type="error"' not in cell[1] and (has_value or shown or 'value-type="string"' in cell[1]):
            return cell[0]
        repeats = re.search(r' table:number-columns-repeated="\d+"', cell[1])
        start = f'<table:table-cell office:value-type="string"{repeats[0] if repeats else ""}>'
        return f"{start}<text:p>{shown[1] if shown else '=…'}</text:p></table:table-cell>"

    other = r'(?: [\w:-]+="[^"]*")'
    marked = r' (?:table:formula="|calcext:value-type="error)[^"]*"'
    pattern = rf"<table:table-cell({other}*?{marked}{other}*) ?(?:/>|>.*?</table:table-cell>)"
    return re.sub(pattern, as_text, xml, flags=re.DOTALL)


def _ods(content: bytes) -> dict[str, Sheet]:
    from python_calamine import SheetVisibleEnum, load_workbook

    source = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            part = source.read(name)
            archive.writestr(name, _with_faults_as_text(part.decode()) if name == "content.xml" else part)
    book = load_workbook(io.BytesIO(mended.getvalue()))

    def cells(name: str) -> Cells:
        return book.get_sheet_by_name(name).to_python(skip_empty_area=False)

    return {
        each.name: Sheet(each.visible == SheetVisibleEnum.Visible, partial(cells, each.name))
        for each in book.sheets_metadata
    }


def read_sheets(content: bytes, kind: str, sheet: Any) -> tuple[dict[str, Cells], list[str]]:
    """The chosen sheet or else the visible ones, and the names of the hidden ones that were passed over."""
    with filtered("ignore", UserWarning):  # openpyxl's remarks on styles
        sheets = {"xlsx": _xlsx, "xls": _xls, "ods": _ods}[kind](content)
        visible = [name for name, each in sheets.items() if each.visible]
        if isinstance(sheet, int) and -len(visible) <= sheet < len(visible):
            sheet = visible[sheet]
        check_choice("sheet", sheet, [*sheets, None])
        hidden = [name for name in sheets if sheet is None and name not in visible]
        return {name: sheets[name].cells() for name in (visible if sheet is None else [sheet])}, hidden
