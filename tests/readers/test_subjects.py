import pytest

from mtsinfer import InputError
from mtsinfer.readers.subjects import split_by


def split(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text, encoding="utf-8")
    parts = split_by(tmp_path / "sites.csv", "site", [], None, {})
    return {name: part.numbers().flatten().tolist() for name, part in parts.items()}


def test_two_encodings_of_one_name_are_one_subject(tmp_path):
    assert split(tmp_path, "site,y\nCaf\u00e9,1.5\nYork,7\nCafe\u0301,2\n") == {"Café": [1.5, 2], "York": [7]}


def test_names_that_are_nearly_alike_are_kept_apart_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"both 'Leeds' and 'LEEDS\.'"):
        assert split(tmp_path, "site,y\nLeeds,1.5\nLEEDS.,2\n") == {"Leeds": [1.5], "LEEDS.": [2]}


def test_a_row_without_a_subject_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Row 3 of .* has no site"):
        split(tmp_path, "site,y\nLeeds,1.5\n,2\nYork,7\n")
