import numpy as np
import pandas as pd
import pytest
from torch.distributions import Uniform

from mtsinfer import InputError
from mtsinfer.priors import as_prior
from mtsinfer.readers.options import Reading
from mtsinfer.readers.runs import read_runs
from mtsinfer.readers.sources import as_table
from mtsinfer.running.naming import Naming

pytestmark = pytest.mark.filterwarnings("error")
RATE = as_prior({"rate": Uniform(0, 9)})


def read(theta, outputs=None, names=(), columns=None, prior=RATE, **more):
    return read_runs(
        theta, outputs, prior, Naming(list(names)), reading=Reading(columns, main="table"), **more
    )


@pytest.mark.parametrize("label", [int, str])
@pytest.mark.parametrize("order", [range(11), sorted(range(11), key=str)])
def test_numbered_outputs_keep_their_order(tmp_path, label, order):
    outputs = np.arange(22).reshape(2, 11) * 10
    frame = pd.DataFrame({"rate": [0.5, 1.5], **{label(index): outputs[:, index] for index in order}})
    frame.to_csv(tmp_path / "runs.csv", index=False)
    frame.to_json(tmp_path / "runs.json", orient="records")
    for runs in (frame, tmp_path / "runs.csv", tmp_path / "runs.json"):
        _, first, names, *_ = read(runs)
        assert first.tolist() == read(runs, None, names)[1].tolist() == outputs.tolist()


def test_columns_choose_the_outputs(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text("job,rate,status,b,a\n7,0.5,ok,1,2\n\n8,1.5,failed,,inf\n")
    theta, outputs, names, *_, notes = read(path, columns=["a", "b"])
    assert (theta.tolist(), names) == ([[0.5], [1.5]], ["a", "b"])
    np.testing.assert_array_equal(outputs, [[2, 1], [np.inf, np.nan]])
    assert "Not used: columns 1, 3 ('job', 'status')." in notes
    with pytest.warns(UserWarning, match="'status'.*left out"):
        assert read(path)[2] == ["job", "b", "a"]
    assert read([1, 2], pd.DataFrame({"a": [3, 4], "b": 0}), [], "a")[1].tolist() == [
        [3],
        [4],
    ]
    with pytest.raises(InputError, match="parameter among the outputs"):
        read(path, None, [], ["rate", "a"])


def test_an_empty_row_of_outputs_is_a_failed_run(tmp_path):
    (tmp_path / "outputs.csv").write_text("a,b\n1,2\n,\n3,4\n,\n")
    outputs = read([1, 2, 3, 4], tmp_path / "outputs.csv", [])[1]
    assert outputs.isnan().all(1).tolist() == [False, True, False, True]
    assert read([1], [[np.nan]], [])[1].isnan().all()


def test_the_axes_of_told_runs_must_be_those_of_the_data():
    with pytest.raises(InputError, match="Transpose"):
        read([1, 2, 3], np.zeros((3, 15, 2)), observed=as_table(np.zeros((1, 2, 15))))
