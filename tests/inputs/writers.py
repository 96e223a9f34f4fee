"""Rows of cells, written out in every format that `read_flows` takes."""

import datetime
import io
import zipfile
from xml.sax.saxutils import escape

import h5py
import numpy as np
import openpyxl
import pandas as pd
import xlwt


def csv(rows):
    return pd.DataFrame(rows).to_csv(index=False, header=False).encode()


def xlsx(rows, hidden=None):
    """A `hidden` sheet comes first."""
    book = openpyxl.Workbook()
    for title, cells in ({} if hidden is None else {"old": hidden}).items():
        sheet = book.create_sheet(title, 0)
        sheet.sheet_state = "hidden"
        for row in cells:
            sheet.append(row)
    for row in rows:
        book["Sheet"].append(row)
    book.active = book["Sheet"]
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def xls(rows, hidden=None):
    book = xlwt.Workbook()
    for title, cells in _sheets(rows, hidden):
        sheet = book.add_sheet(title)
        sheet.visibility = int(title == "old")
        for at, row in enumerate(cells):
            for column, cell in enumerate(row):
                if cell == "#REF!":
                    sheet.row(at).set_cell_error(column, cell)
                elif cell not in (None, ""):
                    sheet.write(at, column, cell)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def _sheets(rows, hidden):
    return [*([] if hidden is None else [("old", hidden)]), ("Sheet", rows)]


def _ods_cell(cell):
    if cell in (None, ""):
        return "<table:table-cell/>"
    if cell == "#REF!":
        marks = 'table:formula="of:=#REF!" office:value-type="string" office:string-value="" calcext:value-type="error"'
        return f"<table:table-cell {marks}><text:p>#REF!</text:p></table:table-cell>"
    if isinstance(cell, datetime.timedelta):
        hours, seconds = divmod(int(cell.total_seconds()), 3600)
        marks = f'office:value-type="time" office:time-value="PT{hours:02}H{seconds // 60:02}M00S"'
        return f"<table:table-cell {marks}><text:p>{hours}:{seconds // 60:02}</text:p></table:table-cell>"
    if str(cell).startswith("="):
        return f'<table:table-cell table:formula="of:{cell}"/>'
    kind = 'office:value-type="string"' if isinstance(cell, str) else f'office:value-type="float" office:value="{cell}"'
    return f"<table:table-cell {kind}><text:p>{escape(str(cell))}</text:p></table:table-cell>"


def ods(rows, hidden=None):
    """Cells as LibreOffice writes them."""
    styles = "".join(
        f'<style:style style:name="{name}" style:family="table"><style:table-properties '
        f'table:display="{shown}"/></style:style>'
        for name, shown in (("old", "false"), ("Sheet", "true"))
    )
    tables = "".join(
        f'<table:table table:name="{title}" table:style-name="{title}">'
        + "".join(f"<table:table-row>{''.join(map(_ods_cell, row))}</table:table-row>" for row in cells)
        + "</table:table>"
        for title, cells in _sheets(rows, hidden)
    )
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content><office:automatic-styles>{styles}</office:automatic-styles><office:body>"
            f"<office:spreadsheet>{tables}</office:spreadsheet></office:body></office:document-content>",
        )
    return stream.getvalue()


def by_pandas(method, **options):
    def write(rows):
        getattr(pd.DataFrame(rows[1:], columns=[str(name) or "id" for name in rows[0]]), method)(
            stream := io.BytesIO(), **options
        )
        return stream.getvalue()

    return write


def omx(lookups, **matrices):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        for name, values in matrices.items():
            file[f"data/{name}"] = values
        for name, ids in lookups.items():
            file[f"lookup/{name}"] = np.char.encode(ids) if isinstance(ids[0], str) else ids
    return stream.getvalue()


WORKBOOKS = {"xlsx": xlsx, "xls": xls, "ods": ods}
FORMATS = WORKBOOKS | {
    "csv": csv,
    "ods by pandas": by_pandas("to_excel", engine="odf", index=False),
    "parquet": by_pandas("to_parquet"),
    "feather": by_pandas("to_feather"),
    "stata": by_pandas("to_stata", write_index=False, version=118),
}
