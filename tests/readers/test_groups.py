"""Long tables, in which a column says whose each row is."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

from mtsinfer import InputError, read_observations
from mtsinfer.readers.given import Observations
from mtsinfer.readers.groups import split_by
from mtsinfer.readers.options import Reading

AWKWARD = [
    "ALL",
    "SD",
    "Max",
    "total",
    "mean",
    "NA",
    "None",
    "",
    "average",
    "total knee",
    "N",
    "min",
    "A",
    "7",
]


def values(parts):
    return {name: Observations(part).numbers.tolist() for name, part in parts.items()}


@pytest.fixture
def split(tmp_path):
    def split(text, by="site", **options):
        path = tmp_path / "sites.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return values(split_by(path, by, (), Reading(**options)))

    return split


def test_two_encodings_of_one_name_are_one_subject(split):
    assert split("site,y\nCaf\u00e9,1.5\nYork,7\nCafe\u0301,2\n") == {"Café": [1.5, 2], "York": [7]}


@pytest.mark.parametrize(("one", "other"), [("Leeds", "LEEDS."), ("x2", "x²")])
def test_names_that_are_nearly_alike_are_kept_apart_with_a_warning(split, one, other):
    with pytest.warns(UserWarning, match=f"both '{one}' and '{other}'"):
        assert split(f"site,y\n{one},1.5\n{other},2\n") == {one: [1.5], other: [2]}


def test_a_row_without_a_subject_is_refused(split):
    with pytest.raises(InputError, match=r"Row 3 of .* has no site"):
        split("site,y\nLeeds,1.5\n,2\nYork,7\n")


def test_a_group_that_looks_like_a_total_stays(split):
    with pytest.warns(UserWarning, match="Kept row 4"):
        assert split("site,y\nA,3\nB,5\nTotal,8\n") == {"A": [3], "B": [5], "Total": [8]}


@pytest.mark.filterwarnings("error")
def test_one_group_settles_the_number_format_of_another(split):
    text = "site\ty\nA\t1.234\nA\t987\nA\t1.012,5\nB\t1.500\nB\t2.250\n"
    assert split(text) == {"A": [1234, 987, 1012.5], "B": [1500, 2250]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,y\nA,5%\nA,7%\nB,6\nB,8\n", "row 4, .*lacks the %"),
        ("site,lead,zinc\nA,1.5,2\nA,1.1,3\nB,ND,4\nB,ND,5\n", "row 4, .*'ND' is not a number"),
    ],
)
def test_what_is_refused_whole_is_refused_by_group(split, text, message):
    with pytest.raises(InputError, match=message):
        split(text)


def test_groups_share_their_labels_and_their_origin_of_time(split):
    text = "site,at,side\nA,2025-03-03 09:00,left\nB,2025-03-04 09:00,right\n"
    assert split(text, columns=["at", "side"], unit="h") == {"A": [9, 0], "B": [33, 1]}


@pytest.mark.parametrize("first", [2024031500000011, 2**60])
@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_json"])
def test_long_identifiers_stay_apart(tmp_path, first, write):
    frame = pd.DataFrame({"id": [first, first + 1, first], "y": [1.5, 20.5, 1.7]})
    getattr(frame, write)(tmp_path / "ids")
    assert values(split_by(tmp_path / "ids", "id")) == {f"{first}": [1.5, 1.7], f"{first + 1}": [20.5]}


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "Казань"]),
        ("cp1252", ["São Paulo", "Bogotá"]),
        ("cp1250", ["Łódź", "Gdańsk"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
        ("gb18030", ["北京", "上海"]),
    ],
)
def test_names_in_a_code_page(split, encoding, names):
    content = "site;y\n{};1,5\n{};2,5\n".format(*names).encode(encoding)
    assert list(split(content, encoding=encoding)) == names
    with pytest.warns(UserWarning, match=f"read as {encoding}.*encoding="):
        assert list(split(content)) == names


def test_a_series_may_be_padded_with_empty_rows(tmp_path):
    def simulator():
        pass

    simulator.context_by_step = True
    (tmp_path / "padded.csv").write_text("who,time,y\nA,1,7.4\nA,2,5.5\nA,,\nB,1,7.1\nB,,\nB,4,3.1\n")
    parts = split_by(tmp_path / "padded.csv", "who")
    data = Observations(parts["A"], simulator, context=["time"], missing="ignore").shaped(3, (3,))
    np.testing.assert_array_equal(data.values, [[7.4, 5.5, np.nan]])
    assert data.context[0, :2].tolist() == [1, 2]
    # An input within a series acts on the later steps.
    with pytest.raises(InputError, match="Row 2 of the context"):
        Observations(parts["B"], simulator, context=["time"], missing="ignore")


@pytest.mark.filterwarnings("error")
def test_the_reference_tables(reference_data):
    folder = reference_data / "tables"
    for name, by in ("diagnosis.csv", "diagnosis"), ("trials.csv", "name"):
        expected = {label: rows.iloc[:, 1].tolist() for label, rows in pd.read_csv(folder / name).groupby(by)}
        assert values(split_by(folder / name, by)) == expected


def long_table(seed):
    """Small counts under awkward labels, which may be sorted, and may stand once or often."""
    generator = random.Random(seed)
    labels = generator.sample(AWKWARD, generator.randint(2, 5))
    column = [label for label in labels for _ in range(generator.choice([1, 1, 2, 5, 12]))]
    if generator.random() < 0.5:
        generator.shuffle(column)
    frame = pd.DataFrame({"who": column})
    most = generator.choice([1, 2, 5])
    for name in ["y", "z"][: generator.randint(1, 2)]:
        frame[name] = [generator.randint(0, most) for _ in column]
    return frame[generator.sample(list(frame), frame.shape[1])], generator.choice(",;\t")


@settings(max_examples=150)
@given(hs.integers(0, 2**32))
def test_no_row_or_group_is_lost_or_changed_without_a_warning(tmp_path_factory, seed):
    frame, separator = long_table(seed)
    path = tmp_path_factory.getbasetemp() / "long.csv"
    frame.to_csv(path, sep=separator, index=False)
    outputs = [name for name in frame if name != "who"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        whole = read_observations(path, outputs).numpy()
    if not np.array_equal(whole, frame[outputs]):
        assert any("Left out row" in str(each.message) for each in caught)
        # A label that repeats is never lost, warning or not.
        assert len(whole) >= frame["who"].duplicated(keep=False).sum()
    with warnings.catch_warnings(action="ignore"):
        for source in (path, frame):
            if (frame["who"] == "").any():
                with pytest.raises(InputError, match="has no who"):
                    split_by(source, "who")
            else:
                groups = frame.groupby("who", sort=False)[outputs]
                expected = {label: rows.to_numpy().ravel().tolist() for label, rows in groups}
                assert list(values(split_by(source, "who")).items()) == list(expected.items())


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=100)
@given(
    hs.lists(
        hs.tuples(
            hs.sampled_from("AB"),
            hs.sampled_from(
                ["1.500", "2.250", "987", "1.012,5", "0.5", "1,234", "5%", "ND", "0:03:15", "yes"]
            ),
        ),
        min_size=2,
        max_size=4,
    )
)
def test_reading_by_group_is_reading_whole_and_then_splitting(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "formats.tsv"
    path.write_text("\n".join(["site\tx\ty", *(f"{site}\t0\t{cell}" for site, cell in rows)]))
    parts = split_by(path, "site", (), Reading(columns=["y"]))
    try:
        whole = read_observations(path, ["y"])[:, 0].tolist()
    except InputError:
        with pytest.raises(InputError):
            values(parts)
    else:
        expected = {
            site: [y for y, row in zip(whole, rows, strict=True) if row[0] == site] for site, _ in rows
        }
        assert values(parts) == expected
