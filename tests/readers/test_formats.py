import bz2
import gzip
import io
import json
import lzma
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from mtsinfer import InputError, read_observations

pytestmark = pytest.mark.filterwarnings("error")


def xlsx(stray=None, **sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if stray:
        stray(sheet)
    book.save(content)
    return content.getvalue()


def ods(*rows):
    """Each row is how often it is repeated, and its cells with how often each is."""

    def cell(value, count):
        kind = (
            f'"string"><text:p>{value}</text:p'
            if isinstance(value, str)
            else f'"float" office:value="{value}"><text:p/'
        )
        rest = "/>" if value is None else f" office:value-type={kind}></table:table-cell>"
        return f'<table:table-cell table:number-columns-repeated="{count}"{rest}'

    body = "".join(
        f'<table:table-row table:number-rows-repeated="{count}">'
        f"{''.join(cell(*each) for each in cells)}</table:table-row>"
        for count, cells in rows
    )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        table = f'<table:table table:name="data">{body}</table:table>'
        archive.writestr("content.xml", f"<office:document-content>{table}</office:document-content>")
    return content.getvalue()


def test_xls_and_ods(read):
    waits = Path(__file__).parents[1] / "data" / "waits.xls"
    assert read_observations(waits, unit="s").tolist() == [[195, 31], [240, 40]]
    size, full = (
        b"\0\2\x0e\0" + struct.pack("<IIHH", 0, rows, 0, columns) for rows, columns in ((3, 2), (65536, 256))
    )
    with pytest.raises(InputError, match="too many cells"):
        read(waits.read_bytes().replace(size, full))
    # LibreOffice pads a sheet to its full size with repeated empty cells.
    padded = ods((1, [("a", 1), ("b", 1)]), (2, [(1.5, 2), (None, 16000)]), (10**6, [(None, 16002)]))
    assert read(padded, "b") == [[1.5], [1.5]]


def repacked(content, rename):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
        for name in old.namelist():
            new.writestr(rename(name), old.read(name))
    return packed.getvalue()


def xlsb(values, last_row):
    """One column of numbers, on a sheet that declares its last row."""

    def record(kind, body=b""):
        return (
            (bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7]))
            + bytes([len(body)])
            + body
        )

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    rows = b"".join(
        record(0, struct.pack("<I13x", row)) + record(5, struct.pack("<8xd", value))
        for row, value in enumerate(values)
    )
    book = (
        record(131)
        + record(156, bytes(8) + text("rId1") + text("data"))
        + record(144)
        + record(157)
        + record(132)
    )
    sheet = (
        record(129) + record(148, struct.pack("<4I", 0, last_row, 0, 9)) + record(145) + rows + record(146)
    )
    link = '<Relationships><Relationship Id="{}" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("_rels/.rels", link.format("rId1", kinds + "officeDocument", "xl/workbook.bin"))
        archive.writestr("xl/workbook.bin", book)
        archive.writestr(
            "xl/_rels/workbook.bin.rels", link.format("rId1", kinds + "worksheet", "worksheets/sheet1.bin")
        )
        archive.writestr("xl/worksheets/sheet1.bin", sheet)
    return content.getvalue()


def test_a_binary_workbook(read):
    assert read(xlsb([1.5, 2.25], 1)) == [[1.5], [2.25]]
    with pytest.raises(InputError, match="too many cells"):
        read(xlsb([1.5], 10**6))


@pytest.mark.parametrize("rename", [str.upper, lambda name: name.replace("/", "\\")])
def test_a_workbook_whose_parts_are_named_otherwise(read, rename):
    data = [["n"], [3.5], [5], ["#DIV/0!"]]
    np.testing.assert_array_equal(
        read(repacked(xlsx(data=data), rename), missing="ignore"), [[3.5], [5], [np.nan]]
    )
    with pytest.raises(InputError, match="too many cells"):
        read(repacked(xlsx(lambda sheet: sheet.cell(1048576, 16384, "x"), data=data), rename))


def test_a_password_and_another_archive_are_named(read):
    directory = "EncryptedPackage".encode("utf-16-le")
    with pytest.raises(InputError, match="protected by a password"):
        read(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(1016) + directory + bytes(480))
    with pytest.raises(InputError, match="archive but no workbook"):
        read(repacked(xlsx(data=[[1]]), lambda name: name.replace("workbook", "document")))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files(read, pack, monkeypatch):
    assert read(pack(b"a;b\n1,5;2\n"), name="data.csv.gz") == [[1.5, 2]]
    assert read(pack(b"1.5\n2\n"), name="data.jsonl.gz") == [[1.5], [2]]
    with pytest.raises(InputError, match="damaged"):
        read(pack(b"a;b\n1,5;2\n")[:-9])


def test_sheets(read):
    pivot, data = [["shop", "n"], ["A", 1], ["B", 2], ["Grand Total", 4]], [["wait"], [2.5], [4.25]]
    book = xlsx(Pivot=pivot, Data=data, **{"2024": [["wait"], [9]]})
    assert read(book, sheet="data") == read(book, sheet=1) == [[2.5], [4.25]]
    assert read(book, sheet=2024) == [[9]]
    assert read(xlsx(data=[["choice"], ["yes"], ["no"]])) == [[1], [0]]
    assert read(xlsx(Pivot=pivot, Data=data), "wait") == [[2.5], [4.25]]
    with pytest.raises(InputError, match=r"'Data', '2024' all hold numbers.*sheet="):
        read(book, "wait")
    with pytest.raises(InputError, match=r"no sheet 'March'. Choose from 'Pivot', 'Data'"):
        read(book, sheet="March")
    with pytest.raises(InputError, match="no workbook"):
        read("1,2.5", sheet="Data")


@pytest.mark.parametrize("top", [0, 1])
def test_a_summary_beside_the_table(read, top):
    rows = [["wait"], [2.5], [4.25], []]
    for row, pair in zip(rows[top:], (["Mean", 3.375], ["Max", 4.25], ["N", 2]), strict=False):
        row += [None] * (2 - len(row)) + pair
    assert read(xlsx(data=rows[:3]), "wait") == [[2.5], [4.25]]
    assert read(xlsx(data=rows), "wait") == [[2.5], [4.25]]
    with pytest.warns(UserWarning, match="columns 3 to 4.*beside the table"):
        assert read(xlsx(data=rows)) == [[2.5], [4.25]]


@pytest.mark.parametrize("place", [1, 2, 3])
def test_an_error_in_a_workbook_is_a_missing_value(read, place):
    rows = [["n"], [3], [5], [9]]
    rows[place] = ["#DIV/0!"]
    assert np.isnan(read(xlsx(data=rows), missing="ignore"))[:, 0].tolist() == [
        place == row for row in (1, 2, 3)
    ]
    with pytest.raises(InputError, match=f"row {place + 1}, .*missing"):
        read(xlsx(data=rows))


def test_limits_hold_before_a_sheet_is_loaded(read):
    data = [["wait"], [2.5]]
    far = xlsx(lambda sheet: sheet.cell(1048576, 16384, "x"), small=data, data=data)
    with pytest.raises(InputError, match=r"too many cells.*stray"):
        read(far)
    assert read(far, sheet="small") == [[2.5]]
    formatted = xlsx(lambda sheet: setattr(sheet.cell(1048576, 16384), "number_format", "0.0"), data=data)
    assert read(formatted) == [[2.5]]
    with pytest.raises(InputError, match="too many cells"):
        read(ods((10**6, [(1.5, 16000)])))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (lambda: gzip.compress(bytes(51 * 10**6), 1), "data.csv.gz", "Unpacked.*limit is 50 MB"),
        (lambda: "1\n" * 5_000_001, "data.csv", "too many cells"),
        (lambda: "1 " * 5_000_001, "data.txt", "too many cells"),
        (lambda: "[" + "1," * 5_000_000 + "1]", "data.json", "too many cells"),
        (lambda: json.dumps([{f"y{row}": 1} for row in range(3000)]), "data.json", "too many cells"),
    ],
)
def test_limits_hold_before_text_is_parsed(read, content, name, message):
    with pytest.raises(InputError, match=message):
        read(content(), name=name)


def test_entries_of_json_that_are_no_columns(read):
    assert read('{"schema": "v1", "data": [1.5, 2.5]}', name="data.json") == [[1.5], [2.5]]
    assert read('{"about": {"by": "us"}, "y": [1.5, 2.5]}', name="data.json") == [[1.5], [2.5]]
    for text in ('{"peak": 120, "weekly": [3, 5]}', '{"peak": 120, "rows": [{"y": 3}, {"y": 5}]}'):
        with pytest.warns(UserWarning, match="'peak'.*left out"):
            assert read(text, name="data.json") == [[3], [5]]
    for digits in (400, 5000):
        with pytest.raises(InputError, match=r"row 2, .*finite"):
            read(f"[1, {'9' * digits}]", name="data.json")


def test_options(read):
    assert read("a\tb\n1,234\t1\n", decimal=",") == [[1.234, 1]]
    assert read("a\tb\n1,234\t1\n", decimal=".") == [[1234, 1]]
    assert read("a\n1.234\n2.456\n", decimal=",") == [[1234], [2456]]
    for options in ({"decimal": ";"}, {"unit": "fortnights"}, {"unit": 60}, {"columns": 1.5}):
        with pytest.raises(InputError, match=r"must be|no column"):
            read("a\n1.5\n", **options)
