"""The names and the size of what a simulator returns."""

import shutil
import tracemalloc
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as hs

from mtsinfer import InputError
from mtsinfer.running import runner as running
from mtsinfer.running.naming import Naming
from mtsinfer.running.store import Store

THETA = torch.arange(140, dtype=torch.float64).reshape(70, 2)
Pair = namedtuple("Pair", "x y")


def run(simulator, theta=THETA, key="a", context=None, **options):
    with running.Runner(simulator, torch.float32, **options) as runner:
        return runner.run(theta, 0, key, context=context)


@pytest.mark.parametrize(
    ("simulator", "batched"),
    [
        (lambda theta: pd.DataFrame(theta, columns=["x", "y"]), True),
        (lambda theta: {"x": theta[:, 0], "y": theta[:, 1:]}, True),
        (lambda theta: {"x": theta[:, :1].clone(), "y": theta[:, 1:]}, True),
        (lambda theta: [{"x": x, "y": y} for x, y in theta], True),
        (lambda theta: np.rec.fromarrays(theta.T, names="x,y"), True),
        (lambda theta: Pair(*theta.T), True),
        (lambda theta: Pair(*theta), False),
        (lambda theta: pd.Series(theta, ["x", "y"]), False),
        (lambda theta: {"x": theta[0], "y": theta[1]}, False),
    ],
)
def test_returned_names_are_kept(simulator, batched):
    result = run(simulator, batched=batched)
    assert (result.output_names, result.run_shape) == (("x", "y"), (2,))
    assert torch.equal(result.outputs, THETA)


@pytest.mark.parametrize(
    ("simulator", "batched"), [(pd.DataFrame, True), (pd.Series, False), (list, False), (np.array, True)]
)
def test_positions_are_no_names(simulator, batched):
    assert run(lambda theta: simulator(theta), batched=batched).output_names is None


@pytest.mark.parametrize(("kind", "batched"), [(dict, True), (dict, False), (pd.DataFrame, False)])
def test_series_of_one_length_are_channels(kind, batched):
    steps = np.arange(5)
    result = run(
        lambda theta: kind({"x": theta[..., :1] + steps, "y": theta[..., 1:] + steps}), batched=batched
    )
    assert (result.output_names, result.run_shape) == (("x", "y"), (5, 2))
    assert torch.equal(result.outputs.reshape(70, 5, 2), THETA[:, None] + torch.arange(5)[:, None])


def test_parts_of_different_lengths_stand_side_by_side():
    result = run(lambda theta: {"total": theta.sum(1), "each": theta})
    assert result.output_names == ("total", "each_1", "each_2")
    assert torch.equal(result.outputs, torch.cat([THETA.sum(1, keepdim=True), THETA], 1))


@given(hs.lists(hs.permutations("xyz"), min_size=1, max_size=5))
def test_names_in_any_order_keep_their_columns(orders):
    def simulator(theta):
        return {name: ord(name) for name in orders[int(theta[0]) % len(orders)]}

    result = run(simulator, THETA[:5], batched=False)
    assert result.outputs.tolist() == [[ord(name) for name in result.output_names]] * 5


def test_declared_names_set_the_order_that_a_summary_sees():
    def simulator(theta):
        return {"y": theta[:, 1], "x": theta[:, 0]}

    simulator.output_names = ["x", "y"]
    result = run(simulator, summary=lambda runs: runs[:, :1])
    assert result.output_names == ("x", "y")
    assert torch.equal(result.outputs, THETA[:, :1])


def test_names_must_agree_except_in_failed_runs():
    with pytest.raises(InputError, match="named its outputs x and another y"):
        run(lambda theta: {"x" if theta[0] < 100 else "y": 1}, batched=False)
    result = run(lambda theta: {"x": 1} if theta[0] > 3 else {"error": None}, batched=False)
    assert (result.output_names, result.failures) == (("x",), {"nan": 2})


def test_names_and_context_survive_the_store(tmp_path):
    store = Store(tmp_path)
    run(lambda theta, context: {"x": context[:, 0], "y": theta[:, 0]}, context=-THETA, store=store)
    stored = run(lambda theta, context: 1 / 0, context=THETA, store=store)
    assert stored.output_names == ("x", "y")
    assert torch.equal(stored.context, -THETA)
    later = run(lambda theta: {"y": theta[:, 1], "x": theta[:, 0]}, key="b", store=store)
    assert torch.equal(later.outputs, THETA)
    with pytest.raises(InputError, match="2 columns of context, and this call has 0"):
        run(np.sin, store=store)


def test_long_series_come_in_small_chunks_and_are_held_once(monkeypatch, tmp_path):
    monkeypatch.setattr(running, "_MOST_VALUES", 60_000)
    sizes = set()

    def simulator(theta, rng):
        sizes.add(len(theta))
        return rng.random((len(theta), 1000, 3))

    theta = torch.zeros(600, 1)
    with running.Runner(simulator, torch.float32, store=Store(tmp_path)) as runner:
        runner.probe(theta, 0)
        runner.run(theta[:20], 0, "first")
        tracemalloc.start()
        whole = runner.run(theta, 0, "a").outputs
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert max(sizes) == 20
    assert peak < 1.3 * whole.nbytes
    for chunk in tmp_path.glob("a/*"):
        chunk.unlink()
    assert torch.equal(run(simulator, theta, store=Store(tmp_path)).outputs, whole)


STEPS = np.arange(5.0)


def columns(theta):
    return pd.DataFrame(theta, columns=["x", "y"])


def series(theta):
    return {"x": theta[..., :1] + STEPS, "y": theta[..., 1:] - STEPS}


def annotated(run: pd.DataFrame):
    return run.mean() - [2, -2]


@pytest.mark.parametrize(
    ("simulator", "batched", "summary"),
    [
        (columns, True, lambda runs: runs[:, :2]),
        (columns, True, lambda runs: runs[["x", "y"]]),
        (columns, True, lambda runs: {"a": runs.x, "b": runs["y"]}),
        (series, True, lambda runs: np.stack([runs["x"].min(1), runs["y"].max(1)], 1)),
        (lambda theta: pd.DataFrame(series(theta)), False, lambda run: [run.x.min(), run["y"].iloc[0]]),
        (lambda theta: pd.DataFrame(series(theta)), False, annotated),
        (lambda theta: {"each": theta, "all": theta.sum(1)}, True, lambda runs: runs["each"]),
        (lambda theta: theta[:, :1] + 1j * theta[:, 1:], True, lambda z: np.hstack([z.real, z.imag])),
        (lambda theta: theta[:, :1] + 1j * theta[:, 1:], True, lambda z: torch.view_as_real(z[:, 0])),
    ],
)
def test_a_summary_gets_the_outputs_in_the_form_that_it_was_written_for(simulator, batched, summary):
    assert torch.equal(run(simulator, batched=batched, summary=summary).outputs, THETA)


def test_a_resumed_run_knows_its_summary_by_what_it_computes(tmp_path):
    def resume(summary):
        return run(columns, summary=summary, store=Store(tmp_path), naming=Naming()).outputs

    first = resume(lambda runs: runs["x"] > 3)
    assert torch.equal(resume(lambda table: ~(table[:, 0] <= 3)), first)
    with pytest.raises(InputError, match="summary gives other values"):
        resume(lambda runs: runs["x"] > 7)


def test_a_stored_example_of_a_summary(tmp_path):
    def resume(summary):
        return run(columns, summary=summary, store=Store(tmp_path), naming=Naming())

    resume(lambda runs: runs[:, 0])
    shutil.copy(
        Path(__file__).parents[1] / "data" / "summary_v1.safetensors", tmp_path / "summary.safetensors"
    )
    assert not resume(lambda runs: runs["rt"] + (runs["side"] == "right")).failures
    with pytest.raises(InputError, match="summary gives other values"):
        resume(lambda runs: runs["rt"])
