import numpy as np
import pandas as pd
import pytest

from mtsinfer import InputError
from mtsinfer.readers.pairs import read_pairs

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("label", [int, str])
@pytest.mark.parametrize("order", [range(11), sorted(range(11), key=str)])
def test_numbered_outputs_keep_their_order(tmp_path, label, order):
    outputs = np.arange(22).reshape(2, 11) * 10
    frame = pd.DataFrame({"rate": [0.5, 1.5], **{label(index): outputs[:, index] for index in order}})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    frame.to_json(tmp_path / "runs.json", orient="records")
    for runs in (frame, tmp_path / "runs.csv", tmp_path / "runs.json"):
        _, first, names = read_pairs(runs, None, ["rate"], [])
        assert first.tolist() == read_pairs(runs, None, ["rate"], names)[1].tolist() == outputs.tolist()


def test_columns_choose_the_outputs(tmp_path):
    path, notes = tmp_path / "runs.csv", []
    path.write_text("job,rate,status,b,a\n7,0.5,ok,1,2\n\n8,1.5,failed,,inf\n")
    theta, outputs, names = read_pairs(path, None, ["rate"], [], ["a", "b"], notes=notes)
    assert (theta.tolist(), names) == ([[0.5], [1.5]], ["a", "b"])
    np.testing.assert_array_equal(outputs, [[2, 1], [np.inf, np.nan]])
    assert "Not used: columns 1, 3 ('job', 'status')." in notes
    assert read_pairs(path, None, ["rate"], [])[2] == ["job", "b", "a"]
    assert read_pairs([1, 2], pd.DataFrame({"a": [3, 4], "b": 0}), ["rate"], [], "a")[1].tolist() == [
        [3],
        [4],
    ]
    with pytest.raises(InputError, match="parameter among the outputs"):
        read_pairs(path, None, ["rate"], [], ["rate", "a"])


def test_an_empty_row_of_outputs_is_a_failed_run(tmp_path):
    (tmp_path / "outputs.csv").write_text("a,b\n1,2\n,\n3,4\n,\n")
    outputs = read_pairs([1, 2, 3, 4], tmp_path / "outputs.csv", ["rate"], [])[1]
    assert outputs.isnan().all(1).tolist() == [False, True, False, True]
    assert read_pairs([1], [[np.nan]], ["rate"], [])[1].isnan().all()


def test_the_axes_of_told_runs_must_be_those_of_the_data():
    with pytest.raises(InputError, match="Transpose"):
        read_pairs([1, 2, 3], np.zeros((3, 15, 2)), ["rate"], [], observed=np.zeros((1, 2, 15)))
