import numpy as np
import pandas as pd
import pytest
import torch

from mtsinfer.errors import InputError
from mtsinfer.readers.shaping import as_observed, check_observed
from mtsinfer.readers.sources import as_table

SERIES = [1.0, 2.0, 6.0]


@pytest.mark.parametrize(
    "observed",
    [
        SERIES,
        [SERIES],
        np.array(SERIES)[:, None],
        torch.tensor(SERIES, requires_grad=True),
        list(torch.tensor(SERIES)),
        pd.Series(SERIES),
        pd.DataFrame({"y": SERIES}),
        pd.DataFrame({"Unnamed: 0": [0, 1, 2], "y": pd.array([1, 2, 6], dtype="Int64")}),
        {"y": SERIES},
    ],
)
def test_one_series_takes_the_simulators_shape(observed):
    assert as_observed(observed, 1)[0].tolist() == [[1], [2], [6]]
    assert as_observed(observed, 3)[0].tolist() == [SERIES]
    assert as_observed(observed, 1, summary=lambda y: y.mean(-1))[0].tolist() == [[3]]
    with pytest.raises(InputError, match="gives 2 outputs"):
        as_observed(observed, 2)


def test_named_columns_are_matched_to_the_simulators_outputs(tmp_path):
    frame = pd.DataFrame({"note": ["x", "y"], "B": [3, 4], "a": [1, 2]})
    frame.to_csv(tmp_path / "data.csv")
    for observed in (frame, tmp_path / "data.csv"):
        check_observed(observed, names=["a", "b"])
        values, names, _ = as_observed(observed, 2, names=["a", "b"])
        assert (values.tolist(), names) == ([[1, 3], [2, 4]], ["a", "b"])
    assert as_observed(pd.Series({"b": 2, "a": 1}), 2, names=["a", "b"])[0].tolist() == [[1, 2]]
    assert as_observed(frame[["B", "a"]], 2)[1] == ["B", "a"]
    with pytest.raises(InputError, match="'a' in another place, and no column 'c'"):
        as_observed(frame[["B", "a"]], 2, names=["a", "c"])


def test_a_table_is_never_transposed_or_refolded_silently():
    with pytest.raises(InputError, match="Transpose"):
        as_observed(np.zeros((2, 5)), 2)
    with pytest.raises(InputError, match=r"shape \(2, 5\)"):
        as_observed(np.zeros((2, 5)), 10)
    assert as_observed(np.zeros((2, 5)), 10, run_shape=(2, 5))[0].shape == (1, 10)
    assert as_observed(np.zeros((3, 2, 5)), 10)[0].shape == (3, 10)


def test_the_summary_sees_the_observation_as_it_sees_a_run():
    table = np.arange(6.0).reshape(3, 2)
    assert as_observed(table, 1, summary=np.mean)[0].tolist() == [[0.5], [2.5], [4.5]]
    assert as_observed(table, 1, summary=np.mean, run_shape=(3, 2))[0].tolist() == [[2.5]]
    assert as_observed(SERIES, 1, summary=np.square)[0].tolist() == [[1], [4], [36]]
    with pytest.raises(InputError, match="gives 50 outputs"):
        as_observed(SERIES, 1, summary=np.mean, run_shape=(50,))
    with pytest.raises(InputError, match="summary fails"):
        as_observed(SERIES, 1, summary=lambda y: y[..., 10])
    with pytest.raises(InputError, match=r"summary of the observation.*finite"):
        as_observed(SERIES, 1, summary=lambda y: y.mean() * np.inf)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([1.0, np.nan], "row 2, column 1.*NaN"),
        (torch.tensor([[1.0, torch.inf]]), "row 1, column 2.*infinite"),
        (np.ma.masked_equal([1, 2], 2), "row 2, column 1.*missing"),
        ([1.0, None], "row 2, column 1.*missing"),
        ([[1, 2], [3]], "row 2 has 1 values"),
        ([], "empty"),
        (np.zeros((0, 3)), "empty"),
        (pd.DataFrame(), "empty"),
        (None, "None"),
        ([1j], "real numbers"),
        (object(), "not a number"),
        ("absent.csv", "does not exist"),
    ],
)
def test_faults_are_found_before_any_simulation(observed, message):
    with pytest.raises(InputError, match=message):
        check_observed(observed)


def test_the_result_shares_no_memory_with_the_callers_array():
    observed = np.array([SERIES])
    as_observed(observed, 3)[0].zero_()
    assert observed.tolist() == [SERIES]


@pytest.mark.parametrize("summary", [None, lambda y: y[..., 0].mean(-1)])
@pytest.mark.parametrize("shape", [(1, 2, 15), (4, 2, 15), (2, 15), (2, 15, 1), (1, 5, 6), (1, 1, 2, 15)])
def test_axes_in_another_order_are_never_flattened(tmp_path, shape, summary):
    np.save(tmp_path / "data.npy", np.zeros(shape))
    for observed in (np.zeros(shape), tmp_path / "data.npy"):
        with pytest.raises(InputError, match=r"\(15, 2\).*Transpose"):
            as_observed(observed, 1 if summary else 30, summary=summary, run_shape=(15, 2))


@pytest.mark.filterwarnings("error")
def test_axes_that_agree_are_flattened_as_a_run_is():
    run = np.arange(6.0).reshape(3, 2)
    for observed in (run, run[None], run[..., None], run[None, :, None]):
        assert as_observed(observed, 6, run_shape=(3, 2))[0].tolist() == [[0, 1, 2, 3, 4, 5]]
    wide = {"a_1": 0, "a_2": 2, "a_3": 4, "b_1": 1, "b_2": 3, "b_3": 5}
    assert as_observed(wide, 6, ["a", "b"], run_shape=(3, 2))[0].tolist() == [[0, 1, 2, 3, 4, 5]]
    for observed, run_shape in (run.ravel(), (3, 2)), (run[None], (6,)):
        with pytest.warns(UserWarning, match="last axis"):
            as_observed(observed, 6, run_shape=run_shape)


@pytest.mark.parametrize("text", ["served (n),wait [min]\n8,2\n", "served,wait\npeople,min\n8,2\n"])
def test_units_do_not_defeat_the_names(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    assert as_observed(tmp_path / "data.csv", 2, ["wait", "served"])[0].tolist() == [[2, 8]]


def test_names_that_match_nothing_are_a_doubt():
    with pytest.warns(UserWarning, match="'n' for 'wait', 'delay' for 'served'"):
        as_observed({"n": [8], "delay": [2]}, 2, ["wait", "served"])


def test_the_margins_of_a_pivot_table_are_left_out():
    frame = pd.DataFrame({"day": ["Mon", "Tue"], "n": [3, 5]})
    with pytest.warns(UserWarning, match="Left out row 3"):
        assert check_observed(frame.pivot_table("n", "day", aggfunc="sum", margins=True)).tolist() == [
            [3],
            [5],
        ]
    outputs = pd.DataFrame({"value": [3, 5, 8]}, index=["in", "out", "total"])
    assert check_observed(outputs, names=["in", "out", "total"]).tolist() == [[3, 5, 8]]


def test_the_notes_account_for_every_row_and_column(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(
        "March\n\nday,dose,rate,staff\n,mg,,\nMon,1,5%,2\nTue,3,,2\nTotal,4,,4\nSource: the ward\n"
    )
    table = as_table(path, [])
    with pytest.warns(UserWarning, match="a total"):
        table.select(["dose"]).numbers()
    table.select(["rate"]).numbers("ignore")
    assert table.notes == [
        f"{path}: read rows 5 to 6 of columns 2 to 3 ('dose', 'rate').",
        "Not used: columns 1, 4 ('day', 'staff').",
        "Left out row 1 ('March'): above the header.",
        "Row 3 is the header.",
        "Left out row 4 ('mg'): units, or a rule.",
        "Left out row 8 ('Source: the ward'): a footnote.",
        "Left out row 7 ('Total, 4, 4'): a total or a summary of other rows. If it is an observation, "
        "give it another label.",
        "Column 3 ('rate') is read as shares: 5% is 0.05.",
        "Not observed: 1 of 2 cells, in row 6.",
    ]


def test_complex_data_need_a_summary_that_makes_them_real():
    for observed in (np.array([3 + 4j, 5j]), torch.tensor([3 + 4j, 5j]), pd.DataFrame({"z": [3 + 4j, 5j]})):
        assert check_observed(observed, np.abs).flatten().tolist() == [3, 4, 0, 5]
        assert as_observed(observed, 1, summary=np.abs, run_shape=(1,)).values.tolist() == [[5], [5]]
