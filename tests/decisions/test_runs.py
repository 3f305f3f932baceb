"""Failing runs, resuming, the saved file and the page."""

import multiprocessing
import os
import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import mtsinfer
from mtsinfer.decisions import optimize
from mtsinfer.errors import InputError

DATA = Path(__file__).parents[1] / "data"
BOX = ([-2, -2], [2, 2])


def bowl(x):
    return (x - 1 - 0.1 * torch.randn_like(x)).square().sum(-1)


def covered(x, theta):
    return torch.stack([x[:, 0], theta[:, 0] + torch.randn(len(x), dtype=x.dtype) > x[:, 0]], 1)


COVER = {"bounds": {"stock": (0, 30)}, "integer": ["stock"], "limits": {"short": 0.2}, "budget": 3000}


def assert_same(first, second):
    assert repr(first.fields()) == repr(second.fields())
    for mine, theirs in zip(
        *((each.x, each.path, each.work, *each.profiles) for each in (first, second)), strict=True
    ):
        torch.testing.assert_close(mine, theirs, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("method", ["trust_region", "finite_difference"])
def test_runs_that_fail_by_chance_are_counted_and_left_out(method):
    failed = []

    def cost(x):
        lost = torch.rand(len(x)) < 0.2
        failed.append(int(lost.sum()))
        return bowl(x).masked_fill(lost, torch.inf)

    decision = optimize(cost, BOX, method=method, budget=2000)
    assert decision.x.tolist() == pytest.approx([1, 1], abs=0.05)
    assert abs(decision.cost - 0.02 - (decision.x - 1).square().sum()) < 4 * decision.stderr
    assert decision.failures == {"not finite": sum(failed)}
    assert decision.diagnostics["failures"].verdict == "note"


@pytest.mark.parametrize("batched", [True, False])
def test_the_search_stops_short_of_where_the_cost_raises(batched):
    def cost(x):
        if (x[..., 0] > 0.5).any():
            raise OverflowError("unstable")
        return bowl(x)

    decision = optimize(cost, BOX, start=[1.5, 0], budget=1200, batched=batched)
    assert 0.3 < decision.x[0] <= 0.5
    assert decision.x[1] == pytest.approx(1, abs=0.3)
    assert list(decision.failures) == ["OverflowError: unstable"]


def test_a_cost_written_for_arrays():
    decision = optimize(lambda x: (x.astype(int)[:, 0] - 3) ** 2, ([0], [9]), integer=[0], budget=200)
    assert (decision.x.tolist(), decision.failures) == ([3], {})


@pytest.mark.usefixtures("no_page")
@pytest.mark.parametrize(
    ("cost", "question"),
    [
        (covered, {**COVER, "posterior": Normal(9.0, 2.0)}),
        (lambda x: bowl(x).where(x[:, 1] > -1, np.nan), {"bounds": BOX, "budget": 500}),
        (bowl, {"bounds": BOX, "budget": 500, "method": "pathwise"}),
    ],
)
def test_an_interrupted_search_resumes_without_repeating_its_runs(tmp_path, cost, question):
    rows, stop = [], question["budget"] // 2

    def counted(x, *theta):
        if sum(rows) > stop:
            raise KeyboardInterrupt
        rows.append(len(x))
        return cost(x, *theta)

    with pytest.raises(KeyboardInterrupt):
        optimize(counted, output_dir=tmp_path, **question)
    stop = np.inf
    resumed = optimize(counted, output_dir=tmp_path, resume=True, **question)
    assert_same(resumed, optimize(cost, **question))
    assert_same(resumed, mtsinfer.load(tmp_path / "decision.safetensors"))
    # The first two are repeated, to see that the cost is the same.
    assert sum(rows) == resumed.spent + 2


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_killed_search_resumes_to_the_uninterrupted_result(tmp_path):
    def run(folder, doomed=False):
        runs = 0

        def cost(x):
            nonlocal runs
            runs += 1
            if doomed and runs == 300:
                time.sleep(1.1)  # Runs are stored once a second.
            if doomed and runs == 350:
                os.kill(os.getpid(), signal.SIGKILL)
            return float((x[0] - random.gauss(1, 1)) ** 2 + (x[1] - x[0]) ** 2)

        optimize(cost, BOX, budget=600, batched=False, output_dir=tmp_path / folder, resume=True)
        return runs

    process = multiprocessing.get_context("fork").Process(target=run, args=("killed", True))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert run("killed") <= run("whole") - 299
    assert_same(*(mtsinfer.load(tmp_path / name / "decision.safetensors") for name in ("killed", "whole")))


@pytest.mark.usefixtures("no_page")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resume": False}, "earlier run"),
        ({"limits": [0.3]}, "limits changed"),
        ({"budget": 4000}, "budget changed"),
        ({"posterior": Normal(8.0, 2.0)}, "posterior changed"),
        ({"cost": lambda x, theta: 2 * covered(x, theta)}, "cost changed"),
    ],
)
def test_another_question_is_not_resumed(tmp_path, changes, message):
    question = {
        "cost": covered,
        "posterior": Normal(9.0, 2.0),
        "output_dir": tmp_path,
        "resume": True,
        **COVER,
    }
    question |= {"bounds": {"stock": (10, 14)}, "budget": 200}
    optimize(**question)
    with pytest.raises(InputError, match=message):
        optimize(**question | changes)


@pytest.mark.usefixtures("no_page")
def test_the_first_versions_files_open(tmp_path):
    decision = mtsinfer.load(DATA / "decision_v1.safetensors")
    assert (decision.x.tolist(), decision.names, decision.feasible) == ([11], ["stock"], True)
    assert decision.summary()["short"].iloc[0] < 0.2 < decision.profiles[0][0, 2]
    shutil.copytree(DATA / "decision_run_v1", tmp_path / "run")
    rows = []

    def cost(x):
        rows.append(len(x))
        return (x[:, 0] - 2) ** 2

    resumed = optimize(cost, alternatives=[1, 2, 3], budget=100, output_dir=tmp_path / "run", resume=True)
    assert (resumed.x.tolist(), sum(rows)) == ([2], 2)


def test_the_page_and_the_bar(tmp_path, capsys):
    name = "<script>$x$"
    question = COVER | {"bounds": {name: (0, 30)}, "integer": [0], "limits": {name: 0.2}}
    decision = optimize(covered, posterior=Normal(9.0, 2.0), output_dir=tmp_path, progress=True, **question)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert 'alt="cost along &lt;script&gt;$x$"' in page
    assert page.count("<img") == 2
    assert "knowing the parameters would save" in page
    assert "the limit of 0.2 is met" in repr(decision)
    assert "/3.00k" in capsys.readouterr().err
