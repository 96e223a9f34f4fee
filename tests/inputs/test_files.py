import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import pysal_flowcount as fc

# Most matrices here have a bare corner. tests/inputs/test_direction.py covers the warning about that.
pytestmark = bare_corners = pytest.mark.filterwarnings(
    r"ignore:The direction is a guess.*if not, rows=.destination.\.$"
)
NAMES = {
    "plain": ["North", "South", "East End", "NA"],
    "codes": ["01", "02", "10", "007"],
    "numbers": [1, 2, 3, 4],
    "japanese": ["東京都", "大阪府", "北海道", "福岡県"],
    "western": ["Zürich", "Genève", "São Paulo", "Köln"],
    "czech": ["Plzeň", "Třebíč", "Brno", "Děčín"],
    "russian": ["Москва", "Казань", "Омск", "Тула"],
}
Y = np.array([[1204, 3, 17, 2], [45, 2250000, 1, 4], [2, 1, 870, 12034], [9, 3, 66, 410]], dtype=float)


def zones(kind="plain"):
    return pd.DataFrame({"size": [1, 2, 3, 4]}, pd.Index(NAMES[kind], name="id"))


def rows_of(layout, kind="plain", y=Y, number="{:.0f}".format, header=("origin", "destination", "flow")):
    ids = [str(name) for name in NAMES[kind]]
    if layout == "matrix":
        return [["", *ids], *([name, *map(number, row)] for name, row in zip(ids, y, strict=True))]
    return [list(header), *([o, d, number(y[i, j])] for i, o in enumerate(ids) for j, d in enumerate(ids))]


def text_of(rows, sep=",", end="\n"):
    return "".join(sep.join(f'"{cell}"' if sep in cell else cell for cell in row) + end for row in rows)


def read(content, kind="plain", **options):
    content = text_of(content) if isinstance(content, list) else content
    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return fc.read_flows(stream, zones(kind), **options).matrix("flow").to_numpy()


def same(found, expected=Y):
    return np.array_equal(found, expected, equal_nan=True)


layouts = pytest.mark.parametrize("layout", ["long", "matrix"])


@layouts
@pytest.mark.parametrize(
    ("kind", "encoding"),
    [("japanese", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp932", "euc_jp")]
    + [("western", "cp1252"), ("czech", "cp1250"), ("russian", "cp1251"), ("numbers", "utf-16"), ("codes", "ascii")],
)
def test_encodings(layout, kind, encoding):
    assert same(read(text_of(rows_of(layout, kind)).encode(encoding), kind))


@layouts
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("sep", [",", ";", "\t", "|"])
def test_separators_and_line_ends(layout, sep, end):
    assert same(read(text_of(rows_of(layout), sep, end)))
    assert same(read(f"sep={sep}{end}" + text_of(rows_of(layout, "numbers"), sep, end), "numbers"))


@layouts
@pytest.mark.parametrize("sep", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("thousands", "decimal"), [(",", "."), (".", ","), (" ", ","), ("\u00a0", ","), ("'", "."), ("", ",")]
)
@pytest.mark.parametrize("y", [Y, Y + 0.25], ids=["whole", "fractions"])
def test_number_formats(layout, sep, thousands, decimal, y):
    def number(value):
        return f"{value:,.2f}".removesuffix(".00").translate({44: thousands, 46: decimal})

    assert same(read(text_of(rows_of(layout, y=y, number=number), sep)), y)


@layouts
def test_a_lone_mark_before_three_digits_is_ambiguous(layout):
    small = np.minimum(Y, 1234)
    text = text_of(rows_of(layout, y=small, number=lambda value: f"{value:,.0f}".replace(",", ".")), ";")
    with pytest.raises(fc.InputError, match=r"'1.204'.*ambiguous.*decimal="):
        read(text)
    assert same(read(text, decimal=","), small)
    assert same(read(text, decimal="."), np.where(small > 999, small / 1000, small))


@layouts
@pytest.mark.parametrize("kind", ["plain", "numbers"])
def test_titles_notes_and_blanks(layout, kind):
    head, *body = (["", *row[:1], "", *row[1:], ""] for row in rows_of(layout, kind))
    above = [["Table 3: Moves, by origin and destination"], ["Year", "2018"], []]
    below = [[], ["Source: the census", " revised"], ["Note: North and South were merged; see page 4"]]
    assert same(read([*above, head, [], *body[:2], ["", ""], *body[2:], *below], kind))


@layouts
@pytest.mark.parametrize("label", ["Total", "総 数", "Whole country", ""])
@pytest.mark.parametrize("first", [True, False])
def test_totals_are_recognised_and_reported(layout, label, first):
    frame = pd.DataFrame(Y, NAMES["plain"], NAMES["plain"])
    frame.loc[label] = frame.sum()
    frame[label] = frame.sum(axis=1)
    frame = frame.iloc[::-1, ::-1] if first else frame
    table = frame if layout == "matrix" else frame.rename_axis(index="from", columns="to").stack().rename("flow")
    with pytest.warns(fc.DataWarning, match="Totals") as caught:
        assert same(read(table.to_csv()))
    assert len(caught) == 1


@layouts
def test_an_unknown_zone_is_never_taken_for_a_total_or_a_note(layout):
    text = text_of(rows_of(layout)).replace("NA", "West")
    with pytest.raises(fc.InputError, match=r"match no zone: 'West'.*zone_id=.*unmatched="):
        read(text)
    with pytest.warns(fc.DataWarning, match="7 flow.*'West'"):
        assert same(read(text, unmatched="drop", absent="missing")[:3, :3], Y[:3, :3])


@pytest.mark.parametrize(
    "header",
    [
        ("From", "To", "flow"),
        (" ORIGIN ", "Destination ", " FLOW"),
        ("orig", "dest", "Ｆｌｏｗ"),
        ("発地", "着地", "flow"),
        ("origin_id", "Dest ID", "flow"),
    ],
)
def test_usual_headings(header):
    assert same(read(rows_of("long", header=header)))


def test_headings_of_ones_own_and_in_any_order():
    rows = [row[::-1] for row in rows_of("long", header=("home", "work", "flow"))]
    assert same(read(rows))
    assert same(read(rows, origin="Home", destination="work"))
    with pytest.raises(fc.InputError, match="origin= and destination="):
        read(rows_of("long", "numbers", Y % 4 + 1, header=("a", "b", "c")), "numbers")


def test_columns_answer_to_their_heading_and_to_lower_case():
    rows = [
        [*row, "Distance" if at == 0 else str(at % 7 + 1), "Mode" if at == 0 else "ab"[at % 2]]
        for at, row in enumerate(rows_of("long", header=("O", "D", "Trips")))
    ]
    flows = fc.read_flows(io.StringIO(text_of(rows)), zones())
    fits = [
        fc.gravity(formula, flows, lags="none")
        for formula in ("log(Trips) ~ Distance + Mode", "log(trips) ~ distance + mode")
    ]
    assert fits[0].params.tolist() == fits[1].params.tolist() and flows.columns == ["Trips", "Distance", "Mode"]


@layouts
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("plain", str.upper),
        ("plain", lambda name: f"  {name}\u3000"),
        ("japanese", " ".join),
        ("codes", lambda name: str(int(name))),
        ("codes", lambda name: f"{int(name)}.0"),
        ("codes", lambda name: name.translate({48 + digit: 0xFF10 + digit for digit in range(10)})),
        ("numbers", lambda name: name.zfill(3)),
    ],
)
def test_ids_as_people_type_them(layout, kind, change):
    rows, ids = rows_of(layout, kind, Y + 100), set(map(str, NAMES[kind]))
    assert same(read([[change(cell) if cell in ids else cell for cell in row] for row in rows], kind), Y + 100)


def test_an_id_with_two_possible_zones_is_refused():
    with pytest.raises(fc.InputError, match="ambiguous"):
        fc.read_flows(io.StringIO("from,to,flow\n1,2,5\n"), pd.DataFrame(index=["01", "001", "02"]))


def test_matrix_orders_orientations_and_stubs():
    frame = pd.DataFrame(Y, NAMES["plain"], NAMES["plain"])
    assert same(read(frame.iloc[[2, 0, 3, 1], [1, 3, 0, 2]].to_csv()))
    assert same(read(frame.T.to_csv(), rows="destination"))
    assert same(read(frame.to_csv(index_label=False)))
    assert same(read(frame.rename_axis("origin \\ destination").to_csv()))
    assert same(read(frame.assign(label=list("abcd")).set_index("label", append=True).to_csv()))
    with pytest.raises(fc.InputError, match='rows="destination"'):
        read(frame.T.rename_axis("destination").to_csv())


@layouts
def test_marks_are_counted_in_one_warning(layout):
    marks = {17: "-", 45: "…", 66: "X", 9: "N/A", 4: "-"}
    rows = rows_of(layout, number=lambda value: marks.get(value, f"{value:.0f}"))
    with pytest.warns(fc.DataWarning, match=r"5 cell.*'-' \(2\).*zero_marks=") as caught:
        assert same(read(text_of(rows).encode("cp1252")), np.where(np.isin(Y, list(marks)), np.nan, Y))
    assert len(caught) == 1
    assert same(read(rows, zero_marks=["-", "…", "x", "N/A"]), np.where(np.isin(Y, list(marks)), 0, Y))


@layouts
def test_other_text_among_numbers_needs_explaining(layout):
    rows = rows_of(layout, number=lambda value: {1: "<2", 3: "-999"}.get(value, f"{value:.0f}"))
    with pytest.raises(fc.InputError, match=r"'<2'.*missing_marks="):
        read(rows)
    with pytest.warns(fc.DataWarning, match="4 cell"):
        assert same(read(rows, missing_marks=["<2", -999]), np.where(np.isin(Y, [1, 3]), np.nan, Y))


def zipped(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("flows", content)
    return stream.getvalue()


@layouts
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
@pytest.mark.parametrize("form", ["csv", "excel", "parquet"])
@pytest.mark.parametrize("kind", ["codes", "numbers"])
def test_formats_and_compression(layout, pack, form, kind, tmp_path):
    frame = pd.DataFrame(Y / 8, NAMES[kind], map(str, NAMES[kind]))
    if layout == "long":
        frame = frame.rename_axis(index="origin", columns="destination").stack().rename("flow").reset_index()
    getattr(frame, f"to_{form}")(stream := io.BytesIO())
    (path := tmp_path / "flows.data").write_bytes(pack(stream.getvalue()))
    assert same(fc.read_flows(path, zones(kind)).matrix("flow").to_numpy(), Y / 8)


def test_sheets():
    frame = pd.DataFrame(Y, NAMES["plain"], NAMES["plain"])

    def workbook(**sheets):
        with pd.ExcelWriter(stream := io.BytesIO(), engine="openpyxl") as writer:
            for name, sheet in sheets.items():
                sheet.to_excel(writer, sheet_name=name, startrow=3, startcol=1)
        return stream.getvalue()

    assert same(read(workbook(about=pd.DataFrame(["Moves"]), moves=frame)))
    with pytest.raises(fc.InputError, match="sheet="):
        read(workbook(before=frame, after=2 * frame))
    assert same(read(workbook(before=frame, after=2 * frame), sheet="after"), 2 * Y)


def test_two_layers():
    flows = fc.read_flows(
        io.StringIO(",01,02,10,007\n" + text_of(rows_of("matrix")[1:])), zones(), destinations=zones("codes")
    )
    assert same(flows.matrix().to_numpy())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x00\x01\x02\xff" * 50, "not text|No table"),
        (gzip.compress(b"origin,destination,flow\n" * 99, mtime=0)[:30], "damaged"),
        (b"PAR1 nothing", "damaged"),
        (b"origin,destination,flow\n", "no flows"),
        (b"origin,destination,flow\nNorth,South,1,234\n", "Row 2.*without a heading"),
        (b"origin,destination,flow,Flow\nNorth,South,1,2\n", "two columns"),
        (b'origin,destination,flow\nNorth,South,"1\nSouth,North,2\n', "quote"),
        (b'"Title\nfrom,to,flow\nNorth,NA,1"\nfrom,to,flow\nNorth,South,3\n', "quote"),
        (b"origin;destination;flow\nNorth;South;1,5\nSouth;North;2.5\n", "mixes"),
        (b"origin,destination,flow\nNorth,South,1\nnorth,south,2\n", "duplicate"),
    ],
)
def test_bad_files_are_explained(content, message):
    with pytest.raises(fc.InputError, match=message):
        read(content, absent="zero")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(fc.InputError, match="nowhere"):
        fc.read_flows(tmp_path / "nowhere.csv", zones())


def dressed(rng):
    """A random valid file, with its zones' kind and its flows."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    kind, layout, sep = pick(*NAMES), pick("long", "matrix"), pick(",", ";", "\t")
    digits, (thousands, decimal) = pick(0, 0, 1, 3), pick(("", "."), (",", "."), (".", ","), ("", ","), (" ", ","))
    if sep == "," and digits in (0, 3):
        thousands, decimal = thousands and ",", "."  # between commas, 4.021 and "4,021" have a settled meaning
    y = (rng.random((4, 4)) * 10.0 ** rng.integers(0, pick(2, 5, 8), (4, 4)) + 1).round(digits)
    y[rng.random((4, 4)) < pick(0, 0.2)] = np.nan
    mark = pick("-", "X", "N/A", "")

    def number(value):
        return mark if np.isnan(value) else f"{value:,.{digits}f}".translate({44: thousands, 46: decimal})

    head, *body = rows_of(layout, kind, y, number)
    rows = [
        *pick([], [["Moves", "2018"], []]),
        head,
        *(body[at] for at in rng.permutation(len(body))),
        *pick([], [["Source: made up"]]),
    ]
    return text_of(rows, sep, pick("\n", "\r\n", "\r")).encode(pick("utf-8", "utf-8-sig", "utf-16")), kind, y


def test_fuzzed_dressing_gives_the_right_flows_or_an_input_error():
    rng, right = np.random.default_rng(0), 0
    for _ in range(400):
        content, kind, y = dressed(rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.DataWarning)
            try:
                assert same(read(content, kind), y), content
                right += 1
            except fc.InputError as error:
                assert "decimal=" in str(error), content
    assert right > 320


def test_fuzzed_damage_never_crashes():
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(500):
        content, kind, _ = dressed(rng)
        damaged = bytearray(content)
        for at in rng.integers(len(damaged), size=rng.integers(1, 5)):
            damaged[at : at + rng.integers(3)] = [rng.choice([*b'",;\n\t .-0\x00\xff', rng.integers(256)])]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.DataWarning)
            try:
                outcomes.add(read(bytes(damaged), kind).shape)
            except fc.InputError:
                outcomes.add("refused")
    assert outcomes == {(4, 4), "refused"}


def test_a_likely_reading_of_a_lone_mark_is_reported():
    y = np.where(Y > 1e6, 5, Y)
    with pytest.warns(fc.DataWarning, match="'1,204' in 'flow' was read as 1204.*decimal="):
        assert same(read(text_of(rows_of("long", y=y, number="{:,.0f}".format), "\t")), y)


def test_a_list_of_files_is_told_how_to_join_them():
    with pytest.raises(fc.InputError, match=r"One file is read at a time.*concat"):
        fc.read_flows(["north.csv", "south.csv"], zones())
