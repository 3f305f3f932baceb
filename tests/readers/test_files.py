import contextlib
import io
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from hypothesis.extra import numpy as hnp

from mtsinfer import InputError, read_observations

TABLE = [[1.5, -2.0], [3.25, 4000.0], [0.5, 6.0]]
COLUMN = [[1.5], [3.25], [0.5]]
CLEAN = "a,b\n1.5,-2\n3.25,4000\n0.5,6\n"
FRAME = pd.DataFrame(TABLE, columns=["a", "b"])


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", " ,\t"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.upper(),
        CLEAN.replace("-", "−").replace("4000", '"4,000.0"'),
        CLEAN.replace("4000", "４０００"),
        "sep=;\na;b\n1,5;-2\n3,25;4.000\n0,5;6",
        'a,b\n"1,5",-2\n"3,25",4 000\n"0,5",6',
        "Orders of March 2024\n\n" + CLEAN,
        "Orders, March\nExported 2024-03-01 10:00\n" + CLEAN,
        "Orders of March 2024\n" + CLEAN.replace(",", " "),
        "Orders; all shops\n" + CLEAN,
        '# a "note\n# 1,2\n' + CLEAN + "# 7,8\n",
        "# a b\n1.5e0 -2\n3.25 4D3\n.5 +6\n",
        CLEAN.replace("b\n", "b\n(s),(kg)\n"),
        FRAME.to_csv(),
        FRAME.set_axis(["x", "y", "z"]).to_csv(),
        FRAME.set_axis(pd.date_range("2024-01-01", periods=3)).to_csv(),
        FRAME.reset_index().to_csv(index=False),
        '"","a","b"\n"1",1.5,-2\n"2",3.25,4000\n"3",0.5,6\n',
        '"a" "b"\n"1" 1.5 -2\n"2" 3.25 4000\n"3" 0.5 6\n',
        "rownames,a,b\n7,1.5,-2\n8,3.25,4000\n9,0.5,6\n",
    ],
)
def test_a_table_as_people_save_it(read, text):
    assert read(text) == TABLE
    assert read(text, [" B", "a"]) == [row[::-1] for row in TABLE]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN[4:],
        "Orders\n" + CLEAN[4:],
        "Orders of March\n" + CLEAN[4:].replace(",", " "),
        "1,5;-2\n3,25;4000\n0,5;6\n",
        pd.DataFrame(TABLE).to_csv(),
        pd.DataFrame(TABLE).to_csv(index=False),
        "2024-01-01,1.5,-2\n2024-01-02,3.25,4000\n2024-01-03,0.5,6\n",
    ],
)
def test_a_table_without_names(read, text):
    assert read(text) == TABLE
    assert read(text, [0]) == COLUMN


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n3.25\n0.5",
        "wait time\n1.5\n3.25\n0.5",
        "Waits, in minutes\n\nwait\n1.5\n3.25\n0.5",
        'Waits\n""\nwait\n1.5\n3.25\n0.5',
        "wait\n1,5\n3,25\n0,5",
        "Waits, in minutes\nwait\n1,5\n3,25\n0,5",
        '"1,5"\n"3,25"\n"0,5"',
        '"x"\n"1" 1.5\n"2" 3.25\n"3" 0.5',
        pd.Series([1.5, 3.25, 0.5]).to_csv(),
    ],
)
def test_a_single_column(read, text):
    assert read(text) == COLUMN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5,3.25,0.5", [[1.5, 3.25, 0.5]]),
        ("waits,1.5,3.25,0.5", [[1.5, 3.25, 0.5]]),
        ("3,8,26\n", [[3, 8, 26]]),
        ("3 8 26\n", [[3, 8, 26]]),
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("0\n1\n0\n2\n", [[0], [1], [0], [2]]),
        ("7", [[7]]),
        ("a,b\n1,5\n2,25\n", [[1, 5], [2, 25]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("a;b\n8,539;11,120\n", [[8.539, 11.12]]),
        ("a;b\n8.539;11.120\n", [[8.539, 11.12]]),
        ("a\n1 234,5\n2 000,5\n", [[1234.5], [2000.5]]),
        ("sick\nTRUE\nfalse\n", [[1], [0]]),
        ("# of orders,b\n1,2\n", [[1, 2]]),
        ("t\n1700000000.123456\n", [[1700000000.123456]]),
    ],
)
def test_short_files(read, text, expected):
    assert read(text) == expected


def test_two_columns_of_small_whole_numbers_are_read_as_csv_with_a_warning(read):
    with pytest.warns(UserWarning, match="decimal comma"):
        assert read("1,2\n3,4\n") == [[1, 2], [3, 4]]


def test_variables_in_rows_are_chosen_by_name(read):
    assert read("day,1,2,3\nwait,1.5,3.25,0.5\n", "wait") == COLUMN


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[(name, "Größe") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")],
        ("mac_roman", "Größe"),
        ("cp1251", "Время"),
        ("cp932", "時間"),
    ],
)
def test_encodings(read, encoding, name):
    assert read(CLEAN.replace("a", name).encode(encoding), name) == COLUMN


@pytest.mark.filterwarnings("error")
def test_an_encoding_may_be_stated(read):
    content = "Größe,b\n1.5,2\n".encode("cp437")
    assert read(content, "Größe", encoding="cp437") == [[1.5]]
    assert read("cost\n€5\n€4\n".encode("cp1252")) == [[5], [4]]
    with pytest.raises(InputError, match="not written in utf-8"):
        read(content, encoding="utf-8")
    with pytest.raises(InputError, match="encoding must be"):
        read(content, encoding="klingon")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3,\n", r"row 3, column 2 \('b'\): the value is missing"),
        ("a,b\n1,2\n3\n", r"row 3, column 2 \('b'\): the value is missing"),
        ("a,b\n1,2\n3,4,5\n", "row 3 .*wider than the header"),
        ("a,b\n1,2,3\n4,5,6\n", "2 names for 3 columns"),
        ("a,b\n1,\n3,\n", r"row 2, column 2 \('b'\): the value is missing"),
        ("a,b\nNA,NA\n3,4\n", "row 2, column 1 .*missing"),
        ("a\n#N/A\n3\n", "row 2, column 1 .*missing"),
        ('a\n1\n""\n3\n', "row 3, column 1 .*missing"),
        (",2.5\n3.5,4\n", "row 1, column 1: the value is missing"),
        ("a\n1\n-inf\n", "row 3, column 1 .*infinite"),
        ("a\n1\n1e999\n", "row 3, column 1 .*infinite"),
        ("a\n1\nlate\n3\n", "row 3, column 1 .*'late' is not a number"),
        ("a,b\n1,2\nx,y\n3,4\n", "row 3, column 1 .*'x' is not a number"),
        ("a,b\n1,x\n3,4\n", "row 2, column 2 .*'x' is not a number"),
        ("a\nabout 1.5\n3\n", "row 2, column 1 .*not a number"),
        ("a,b\n1,2\na,b\n3,4\n", "row 3, column 1"),
        ("a\tb\n1,234\t1\n2,000\t2\n", "row 2, column 1 .*ambiguous"),
        ("a;b\n2;1\n1.234;2\n", "row 3, column 1 .*ambiguous"),
        ("a;b\n1.5;1\n2,5;2\n", "row 3, column 1 .*decimal comma"),
        ("1,2588\n3,8650\n", "row 1: .*ambiguous"),
        ("0\n1.5\n2.5\n3.5\n", "row 1, column 1: the 0 is ambiguous"),
        ("day,1,2,3\nwait,4,5,6\n", "ambiguous"),
        ('a,b\n1,"2\n3,4\n', "quotation marks"),
        ('"', "quotation marks"),
        ("a,b\n", "empty"),
        ("rownames\n1\n2\n", "empty"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(128, 256)), "no text"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "damaged"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"PAR1 cut short", "damaged"),
        (b"\x93NUMPY cut short", "damaged"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_only_the_chosen_columns_must_be_numbers(read):
    text = "when,note,wait\n2024-01-01 10:00,late,1.5\n2024-01-02 10:00,,3.25\n2024-01-03 10:00,7,0.5\n"
    assert read(text, "Wait") == COLUMN
    with pytest.raises(InputError, match=r"no column 'delay'.*when, note, wait"):
        read(text, "delay")
    with pytest.raises(InputError, match="2 columns named 'a'"):
        read("a,a\n1,2\n", "a")


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "values"])
def test_json_layouts(read, orient):
    assert read(FRAME.to_json(orient=orient), name="data.json") == TABLE


def test_other_json(read):
    assert read(FRAME.to_json(orient="records", lines=True), name="data.jsonl") == TABLE
    assert read(pd.DataFrame(TABLE).to_json(), name="data.json") == TABLE
    assert read(FRAME["a"].to_json(), name="data.json") == COLUMN
    assert read('{"unit": "s", "a": [1.5, "3.25", 0.5]}', name="data.json") == COLUMN
    assert read('{"rows": [{"a": 1.5, "b": 1}, {"b": 2, "a": 3}]}', name="data.json") == [[1.5, 1], [3, 2]]
    assert read('{"a": 1, "b": 2}', name="data.json") == [[1, 2]]
    for text, message in [
        ("[[1, 2], [3]]", "row 2 has 1 values"),
        ("[[1, 2], [3, null]]", "row 2, column 2: the value is missing"),
        ('{"a": [1], "a": [2]}', "twice"),
        ("[1,\n2,]", "line 2"),
        ("[]", "empty"),
        ("{}", "empty"),
        ("[" * 5000, "nested too deeply"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, name="data.json")


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name, header=False, index=False, startcol=1)
    return content.getvalue()


def test_workbooks(read):
    titled = [["Orders of March", ""], ["", ""], ["a", "b"], ["1,5", -2], *TABLE[1:]]
    assert read(workbook(notes=[["see the next sheet"]], data=titled)) == TABLE
    two = workbook(first=[["c"], [9]], second=titled)
    assert read(two, "a") == COLUMN
    with pytest.raises(InputError, match="'first', 'second' all hold numbers"):
        read(two)
    with pytest.raises(InputError, match=r"sheet 'data', row 3, column 3 \('b'\): the value is missing"):
        read(workbook(data=[["a", "b"], [1, 2], [3, None]]))


def test_npy_and_parquet(tmp_path):
    np.save(tmp_path / "table.npy", np.array(TABLE, dtype=">f4"))
    np.save(tmp_path / "named.npy", FRAME.to_records(index=False))
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    FRAME.set_axis([7, 5, 9]).to_parquet(tmp_path / "table.parquet")
    assert read_observations(tmp_path / "table.npy").tolist() == TABLE
    assert read_observations(tmp_path / "named.npy", "a").tolist() == COLUMN
    assert read_observations(tmp_path / "table.parquet").tolist() == TABLE
    with pytest.raises(InputError, match="Python objects"):
        read_observations(tmp_path / "pickled.npy")


def test_size_limits(tmp_path, read, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(51 * 10**6)
    with pytest.raises(InputError, match="limit is 50 MB"):
        read_observations(tmp_path / "large.csv")
    with pytest.raises(InputError, match="limit is 5,000,000"):
        read("1," * 3000 + "\n1,2.5" * 3000)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2000))
    monkeypatch.setattr("mtsinfer.readers.extents._MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match=r"Unpacked.*too large"):
        read(content.getvalue())


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_observations(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_observations(tmp_path)


def test_the_reference_files(reference_data):
    returns = reference_data / "real" / "sp500_returns.csv"
    assert (
        read_observations(returns)[:, 0].tolist()
        == np.loadtxt(returns, delimiter=",", skiprows=1)[:, 1].tolist()
    )
    for path in reference_data.glob("posteriors/*/*/observation.csv"):
        assert (
            read_observations(path).tolist() == np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).tolist()
        )


def test_the_files_that_were_misread(reference_data):
    folder = reference_data / "files"
    shifted = ("thousands_unquoted.csv", "comma_in_text.csv")
    for name, case in json.loads((folder / "expected.json").read_text()).items():
        if "call" in case or name == "scalar_beside_list.json":
            continue  # Their forms are tested beside those of their kind.
        if isinstance(case["expected"], str) or name in shifted:
            with pytest.raises(InputError, match=r"row \d|too many cells"):
                read_observations(folder / name, case["columns"])
        elif name == "subtotal.csv":
            # A label that repeats is data.
            with pytest.warns(UserWarning, match="Kept rows 4, 7.*If it is a total"):
                read_observations(folder / name, case["columns"])
        else:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                assert read_observations(folder / name, case["columns"]).tolist() == case["expected"], name


@given(
    hnp.arrays(float, hnp.array_shapes(min_dims=2, max_dims=2), elements=hs.floats(-1e300, 1e300)),
    hs.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    hs.booleans(),
)
def test_what_pandas_writes_comes_back_exactly(tmp_path_factory, values, dialect, index):
    path = tmp_path_factory.getbasetemp() / "written.csv"
    frame = pd.DataFrame(values).add_prefix("y")
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], index=index and dialect[0] != " ")
    assert read_observations(path).tolist() == values.tolist()


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(hs.lists(hs.text('01.,;\t "#a-', max_size=8), max_size=5))
def test_any_text_gives_numbers_or_a_message(tmp_path_factory, lines):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("\n".join(lines))
    with contextlib.suppress(InputError):
        assert read_observations(path).isfinite().all()
