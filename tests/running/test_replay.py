from pathlib import Path

import numpy as np
import torch

from mtsinfer.running.chunks import Inputs
from mtsinfer.running.replay import Replay
from mtsinfer.running.store import Store
from mtsinfer.running.task import Task


def run(store, values, calls):
    """One run for each value. It raises above 5."""

    def simulate(theta):
        calls.append(float(theta[0]))
        if theta[0] > 5:
            raise OverflowError(f"at {float(theta[0]):g}")
        return 2 * theta

    task = Task(simulate, torch.float64, batched=False, summary=None, form="NumPy array")
    work = [(Inputs(np.array([[value]], float), None), 0) for value in values]
    with Replay(store) as replay:
        chunks = replay.run(task, work, "runs", lambda rows: None, lambda piece: None)
    return [chunk.raised or chunk.outputs.item() for chunk in chunks]


def test_quick_runs_share_a_file_and_come_back_with_their_exceptions(tmp_path, monkeypatch):
    monkeypatch.setattr("mtsinfer.running.replay._SECONDS_PER_FILE", 3600)
    calls = []
    expected = [["OverflowError: at 7"], 2, ["OverflowError: at 9"], 4]
    assert run(Store(tmp_path), [7, 1, 9, 2], calls) == expected
    assert len(list(tmp_path.glob("*/*"))) == 1
    assert run(Store(tmp_path), [7, 1, 9, 2, 3], calls) == [*expected, 6]
    assert calls == [7, 1, 9, 2, 3]


def test_a_stored_run_at_another_point_is_not_taken(tmp_path):
    calls = []
    run(Store(tmp_path), [1, 2, 3], calls)
    assert run(Store(tmp_path), [1, 4, 3], calls) == [2, 8, 6]
    assert calls == [1, 2, 3, 4]


def test_nothing_is_stored_while_every_run_fails(tmp_path):
    run(Store(tmp_path), [7, 8], [])
    assert Store(tmp_path).is_empty()


def test_simulations_of_version_3_open():
    calls = []
    store = Store(Path(__file__).parents[1] / "data" / "simulations_v3")
    assert run(store, [7, 1], calls) == [["OverflowError: at 7"], 2]
    assert calls == []
