from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch

from mtsinfer.errors import InputError
from mtsinfer.events import ANY_LENGTH
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.running import chunks, logs
from mtsinfer.running.logs import as_logs, log_shape
from mtsinfer.running.runner import Runner
from mtsinfer.running.store import Store

Record = namedtuple("Record", ["time", "size"])
LENGTHS = torch.tensor([3.0, 3, 3, 0, 1, 2, 5, -1, 2])[:, None]
FORMS = {
    "array": lambda rows: rows,
    "squeezed": lambda rows: rows.squeeze(),
    "tensor": torch.from_numpy,
    "columns": lambda rows: tuple(rows.T),
    "dict": lambda rows: {"time": rows[:, 0], "size": rows[:, 1]},
    "frame": lambda rows: pd.DataFrame(rows, columns=["time", "size"]),
    "records": lambda rows: [Record(*row) for row in rows],
    "dicts": lambda rows: [{"time": time, "size": size} for time, size in rows],
}


def table(length):
    length = int(length)
    if length < 0:
        raise ValueError("no such day")
    return np.arange(2.0 * length).reshape(-1, 2) + length


def tables(theta):
    return [table(each) if each >= 0 else None for each in theta[:, 0]]


def simulated(simulator, batched=False, **options):
    with Runner(simulator, torch.float64, batched, logs=True, **options) as runner:
        runs = runner.run(LENGTHS, 0, "runs")
    return as_logs(runs, log_shape(runs.each(), runs.output_names))


def assert_as_made(runs):
    for length, count, rows in zip(
        LENGTHS[:, 0].tolist(), runs.outputs[:, 0], runs.events.tables(), strict=True
    ):
        assert count.isnan() if length < 0 else rows.tolist() == table(length).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_log_gives_the_same_rows(form):
    runs = simulated(lambda theta: FORMS[form](table(theta[0])))
    assert_as_made(runs)
    assert runs.failures == {"exception": 1}


def test_a_batched_simulator_returns_a_list():
    assert_as_made(simulated(tables, True))


@pytest.mark.parametrize("batched", [False, True])
def test_logs_come_back_from_the_store(tmp_path, batched):
    simulated(tables if batched else lambda theta: table(theta[0]), batched, store=Store(tmp_path))
    assert_as_made(simulated(lambda theta: np.zeros((9, 2)), batched, store=Store(tmp_path)))


@pytest.mark.parametrize("batched", [False, True])
def test_a_run_beyond_the_limit_fails_with_that_cause(monkeypatch, batched):
    for module in (chunks, logs):
        monkeypatch.setattr(module, "MOST_EVENTS", 4)
    runs = simulated(tables if batched else lambda theta: table(theta[0]), batched)
    assert runs.failures["length"] == 1
    assert runs.outputs[LENGTHS == 5].isnan().all()


@pytest.mark.slow
def test_logs_come_back_from_workers():
    def simulator(theta):
        length = int(theta[0])
        return None if length < 0 else np.arange(2.0 * length).reshape(-1, 2) + length

    assert_as_made(simulated(simulator, workers=2))


def test_a_summary_gets_empty_runs_too():
    def summary(rows):
        return [len(rows), rows[:, 1].sum()]

    with Runner(
        lambda theta: [table(each).tolist() for each in theta[:, 0]], torch.float64, True, summary, logs=True
    ) as runner:
        runs = runner.run(LENGTHS[[3, 5, 6]], 0, "runs")
    assert runs.outputs[:3].tolist() == [[0, 0], [2, 8], [5, 50]]
    data = Observations([table(2), table(0), table(5)], summary=summary).shaped(2)
    assert data.values.tolist() == [[2, 8], [0, 0], [5, 50]]


def observed(given, names=("time", "size"), **options):
    data = Observations(given, **options).shaped(1, (ANY_LENGTH, 2), names)
    assert data.values[:, 0].tolist() == data.events.counts.tolist()
    return [rows.tolist() for rows in data.events.tables()]


@pytest.mark.parametrize("form", ["array", "tensor", "frame", "records", "dicts"])
def test_every_form_of_the_data_gives_the_same_logs(form):
    make = FORMS[form]
    assert observed(make(table(3))) == [table(3).tolist()]
    for lengths in ([3], [3, 3], [3, 0, 1], [0]):
        assert observed([make(table(each)) for each in lengths]) == [table(each).tolist() for each in lengths]


def test_columns_are_matched_by_name_and_may_be_absent():
    frame = FORMS["frame"](table(3))
    assert observed([frame[["size", "time"]], frame[:2]]) == [table(3).tolist(), table(3)[:2].tolist()]
    with pytest.warns(UserWarning, match="'time' counts as not observed"):
        (rows,) = observed(frame[["size"]])
    np.testing.assert_array_equal(rows, table(3) * [np.nan, 1])


def test_a_long_table_and_a_list_of_files_give_each_day_its_own_midnight(tmp_path):
    lines = ["Mon,2025-03-17 08:30:00,1", "Tue,2025-03-18 09:00:00,7", "Mon,2025-03-17 10:00:00,4"]
    for name, rows in {"all": lines, "first": lines[::2], "second": lines[1:2]}.items():
        (tmp_path / f"{name}.csv").write_text("\n".join(["day,time,size", *rows]))
    expected = [[[8.5, 1], [10, 4]], [[9, 7]]]
    reading = Reading(columns=["time", "size"], unit="h")
    assert observed(tmp_path / "all.csv", by="day", reading=reading) == expected
    assert observed([tmp_path / "first.csv", tmp_path / "second.csv"], reading=reading) == expected


def test_a_condition_in_every_row_becomes_one_for_each_log():
    days = [FORMS["frame"](table(length)).assign(clerks=length + 1) for length in (2, 4)]
    data = Observations(days, context=["clerks"]).shaped(1, (ANY_LENGTH, 2), ("time", "size"))
    assert data.context.tolist() == [[3], [5]]
    days[1].loc[0, "clerks"] = 1
    with pytest.raises(InputError, match="'clerks' changes within log 2"):
        observed(days, context=["clerks"])


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (np.ones((4, 3)), {}, "has 3 columns, but an event of the simulator has 2"),
        ([np.ones((4, 2)), np.ones((3, 3))], {}, "Observation 2 has the columns"),
        (table(3) * [[1], [np.nan], [1]], {"missing": "ignore"}, "a log can have no gaps"),
    ],
)
def test_data_that_are_no_logs_are_refused(given, options, message):
    with pytest.raises(InputError, match=message):
        observed(given, None, **options)
