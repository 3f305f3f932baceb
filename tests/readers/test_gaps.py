import numpy as np
import pandas as pd
import pytest
import torch

from mtsinfer import InputError, read_observations
from mtsinfer.readers.shaping import as_observed, check_observed
from mtsinfer.running.blanks import BLANK

GAPPY = np.array([[1.5, 2], [np.nan, np.nan], [3, np.nan], [5, 6]])
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path),
    "na.tsv": lambda frame, path: frame.to_csv(path, sep="\t", na_rep="NA", index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "npy": lambda frame, path: np.save(path, frame.to_numpy()),
}


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("suffix", WRITERS)
def test_gaps_in_files_keep_their_place(tmp_path, suffix, width):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](pd.DataFrame(GAPPY[:, :width]).add_prefix("y"), path)
    np.testing.assert_array_equal(read_observations(path, missing="ignore"), GAPPY[:, :width])
    with pytest.raises(InputError, match='missing="ignore"'):
        read_observations(path)


@pytest.mark.parametrize(
    "observed",
    [
        GAPPY,
        torch.tensor(GAPPY),
        np.ma.array(np.nan_to_num(GAPPY), mask=np.isnan(GAPPY)),
        [[1.5, 2], [None, None], [3, ""], [5, 6]],
        pd.DataFrame(GAPPY).astype("Float64"),
        {"a": [1.5, None, 3, 5], "b": [2, "NA", pd.NA, 6]},
    ],
)
def test_gaps_in_memory_keep_their_place(observed):
    np.testing.assert_array_equal(check_observed(observed, missing="ignore"), GAPPY)
    np.testing.assert_array_equal(as_observed(observed, 2, missing="ignore")[0], GAPPY)
    with pytest.raises(InputError, match=r'row 2, column 1.*missing="ignore"'):
        check_observed(observed)


@pytest.mark.parametrize(
    ("observed", "options", "message"),
    [
        ([1, np.nan, np.inf], {}, "row 3.*infinite"),
        ([1, None, "late"], {}, "'late' is not a number"),
        ([np.nan, np.nan], {}, "no observed value"),
        ([1, np.nan], {"summary": np.nanmean}, "Leave out summary="),
        ([1, 2], {"missing": "drop"}, "missing must be"),
        ([1, 2], {"missing": False}, "missing must be"),
    ],
)
def test_what_is_no_gap_is_still_refused(observed, options, message):
    with pytest.raises(InputError, match=message):
        check_observed(observed, **{"missing": "ignore", **options})


def test_the_channels_of_a_series_are_matched_by_name():
    frame = pd.DataFrame({"year": [1900, 1901, 1902], "Lynx": [4, 6, None], "hare": [30, 47, 70]})
    values, labels, _ = as_observed(frame, 6, ["hare", "lynx"], run_shape=(3, 2), missing="ignore")
    np.testing.assert_array_equal(values, [[30, 4, 47, 6, 70, np.nan]])
    assert labels == ["hare_1", "lynx_1", "hare_2", "lynx_2", "hare_3", "lynx_3"]


@pytest.mark.parametrize("limit", ["<0.1", "< 0.1", "≤0.1", "<=1e-3", ">100", "<LOD", "<0,1"])
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize("header", [True, False])
def test_a_cell_beyond_a_limit_is_an_outcome_only_if_asked_for(read, limit, row, header):
    cells = ["0.5", "0.25", "0.75", "2.5", "1.5"]
    expected = [[np.nan if place == row else float(cell), 1] for place, cell in enumerate(cells)]
    cells[row] = limit
    text = "level\tdose\n" * header + "".join(f"{cell}\t1\n" for cell in cells)
    np.testing.assert_array_equal(read(text, missing="outcome"), expected)
    for missing in (None, "ignore"):
        with pytest.raises(InputError, match='missing="outcome"'):
            read(text, missing=missing)


def test_a_column_may_hold_nothing_but_outcomes(read):
    found = read("early,late\n0.5,<0.1\n0.7,<0.1\n0.6,<0.1\n", missing="outcome")
    np.testing.assert_array_equal(found, [[0.5, np.nan], [0.7, np.nan], [0.6, np.nan]])


def test_different_limits_in_one_column_are_a_doubt(read):
    with pytest.warns(UserWarning, match="<0.1, >9.*same outcome"):
        read("level\n0.5\n<0.1\n2\n>9\n3\n", missing="outcome")


def test_a_typing_mistake_is_no_outcome(read):
    with pytest.raises(InputError, match="row 3"):
        read("level\n0.5\n1.2.3\n2\n", missing="outcome")


def test_the_refusal_of_a_gap_names_both_meanings():
    with pytest.raises(InputError, match=r'missing="ignore".*missing="outcome"'):
        check_observed([0.5, np.nan])


@pytest.mark.filterwarnings("ignore:.*counts as not observed")
def test_an_output_that_the_data_lack_is_not_an_outcome():
    values = as_observed(pd.DataFrame({"a": [1.0, np.nan]}), 2, ["a", "b"], missing="outcome").values
    assert values[1, 0] == BLANK
    assert values[:, 1].isnan().all()
