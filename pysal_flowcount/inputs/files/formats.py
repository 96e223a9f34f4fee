"""Telling a file's format from its first bytes, whatever it is called."""

from __future__ import annotations

import re

from ...errors import InputError

READABLE = "CSV, xlsx, xls, ods, Parquet, Feather, Stata or OMX"
_READ = {
    b"PAR1": "parquet",
    b"ARROW1": "feather",
    b"<stata_dta>": "stata",
    b"\x89HDF\r\n": "omx",
    b"\xd0\xcf\x11\xe0": "xls",
}
_OLD_STATA = re.compile(rb"[\x66-\x73][\x01\x02]\x01\x00")
_FOR_ZONES = "If it holds the zones, open it with geopandas.read_file and pass it as zones"
_NAMED = [
    (rb"%PDF", "a PDF", "Find the table's own download"),
    (rb"\$FL[23]", "an SPSS file", "Open it with pandas.read_spss and pass it to Flows"),
    (
        rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        "a SAS file",
        "Open it with pandas.read_sas and pass it to Flows",
    ),
    (rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", "an R data file", "Save it with write.csv"),
    (rb"SQLite format 3", "a GeoPackage or SQLite database", _FOR_ZONES),
    (rb"\x00\x00\x27\x0a", "a shapefile", _FOR_ZONES),
    (
        rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f]",
        "a dBase table",
        "Open it with geopandas.read_file and pass it to Flows",
    ),
    (rb"\x93NUMPY", "a numpy array", "Open it with numpy.load and pass it to Flows.from_matrix"),
    (rb"MATLAB \d", "a MATLAB file", "Open it with scipy.io.loadmat and pass the matrix to Flows.from_matrix"),
    (rb"\x80[\x02-\x05]", "a pickle", "If you trust it, open it yourself and pass the table to Flows"),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE)", "an Access database", "Export the table"),
    (rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "a 7z, RAR, Zstandard or tar archive", "Unpack it first"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*", "an image", "Find the table's own download"),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|table)",
        "a web page",
        "Open it with pandas.read_html and pass its table to Flows",
    ),
    (rb"(\xef\xbb\xbf)?\s*<\?xml", "XML", "Open it in a spreadsheet, or with pandas.read_xml"),
    (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', "JSON", "Open it with pandas.read_json and pass it to Flows"),
]
_IN_ARCHIVES = {
    "xl/workbook.bin": ("a binary workbook (.xlsb)", "Save it as .xlsx"),
    "word/document.xml": ("a Word document", "Copy the table into a spreadsheet"),
    "Index/Document.iwa": ("an Apple Numbers file", "Export it as .xlsx"),
}


def _refusal(name: str, cure: str) -> InputError:
    return InputError(f"The file is {name}, which is not read. {cure}. read_flows takes {READABLE}.")


def is_workbook(members: list[str]) -> bool:
    """Whether a zip archive with these members is a workbook. Other documents are refused by name."""
    for member in _IN_ARCHIVES.keys() & members:
        raise _refusal(*_IN_ARCHIVES[member])
    if any(member.lower().endswith(".shp") for member in members):
        raise _refusal("a zipped shapefile", _FOR_ZONES)
    return "xl/workbook.xml" in members or {"mimetype", "content.xml"} <= set(members)


def kind_of(content: bytes) -> str:
    """One of the readable formats, or "text". A known format that is not read is refused by name."""
    if content.startswith(b"PK\x03\x04"):
        return "xlsx" if b"xl/workbook" in content else "ods"
    for start, kind in _READ.items():
        if content.startswith(start):
            return kind
    if _OLD_STATA.match(content):
        return "stata"
    for pattern, name, cure in _NAMED:
        if re.match(pattern, content[:400], re.DOTALL):
            raise _refusal(name, cure)
    return "text"
