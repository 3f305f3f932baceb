"""Checkpoints of the recursions for differentiable models."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

from mtsinfer import InputError, load, storage
from mtsinfer.simulators import ScaleNoise

FIT = """
import torch
from mtsinfer import fit_mle, fit_posterior
from mtsinfer.simulators import ScaleNoise

def fit(method, **changes):
    observed = 1.5 * torch.randn(30, generator=torch.Generator().manual_seed(1))
    arguments = {"model": ScaleNoise(), "observed": observed, "method": method, "budget": 30_000, **changes}
    model = arguments.pop("model")
    if method.startswith("nested"):
        return fit_posterior(model, torch.distributions.Uniform(0.0, 4.0), **arguments)
    return fit_mle(model, bounds=([0.1], [4.0]), **arguments)
"""

# One import serves all five runs: each is a fork that kills itself at a given call of the model.
KILLER = """
import itertools, os, signal, sys
from mtsinfer.differentiable import blocks

blocks._CHECKPOINT_SECONDS = 0
method, folder, *moments = sys.argv[1:]
for moment in moments:
    if (child := os.fork()) == 0:
        calls, output = itertools.count(1), ScaleNoise.output

        def dying(*arguments):
            if next(calls) == int(moment):
                os.kill(os.getpid(), signal.SIGKILL)
            return output(*arguments)

        ScaleNoise.output = dying
        fit(method, output_dir=f"{folder}/{moment}")
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""

exec(FIT, shared := {})
fit = shared["fit"]


@pytest.fixture
def calls(monkeypatch):
    """A list that grows with each call of the model's output."""
    seen, output = [], ScaleNoise.output
    monkeypatch.setattr(ScaleNoise, "output", lambda *arguments: seen.append(1) or output(*arguments))
    return seen


@pytest.fixture
def without_report(monkeypatch):
    monkeypatch.setattr("mtsinfer.report.page.write_report", lambda result, path: None)


def assert_same(first, second):
    assert first.summary().equals(second.summary())
    assert first.record.simulations == second.record.simulations
    assert first.diagnostics.to_list() == second.diagnostics.to_list()
    torch.testing.assert_close(first.record.traces, second.record.traces, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.usefixtures("without_report")
@pytest.mark.parametrize("method", ["mts", "nested_mts"])
def test_sigkill_at_five_moments_resumes_to_the_uninterrupted_result(method, tmp_path, calls):
    whole, total = fit(method), len(calls)
    # In the pilot, three times in the recursion, whose iterations call the model twice, and in the last
    # check.
    iterations = whole.record.settings["iterations"]
    moments = [30, total - 3 * iterations // 2, total - iterations, total - iterations // 2, total]
    command = [sys.executable, "-c", FIT + KILLER, method, str(tmp_path), *map(str, moments)]
    statuses = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert statuses == [str(-signal.SIGKILL)] * 5
    repeated = []
    for moment in moments:
        calls.clear()
        assert_same(fit(method, output_dir=tmp_path / str(moment), resume=True), whole)
        repeated.append(len(calls))
    assert repeated[-1] < repeated[2] < repeated[0]


@pytest.mark.usefixtures("without_report")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("mts", {}),
        ("nested_mts", {}),
        ("mts_paper", {}),
        pytest.param("nested_mts", {"family": "iaf"}, marks=pytest.mark.slow),
        pytest.param("nested_mts_paper", {}, marks=pytest.mark.slow),
    ],
)
def test_a_finished_run_is_repeated_by_its_budget_and_extended_by_a_larger_one(method, options, tmp_path):
    same = {"options": options, "output_dir": tmp_path}
    first = fit(method, budget=12_000, **same)
    assert_same(fit(method, budget=12_000, resume=True, **same), first)
    longer = fit(method, budget=36_000, resume=True, **same)
    assert 12_000 < longer.record.simulations <= 36_000
    for name, trace in first.record.traces.items():
        assert torch.equal(longer.record.traces[name][0], trace[0])
        assert longer.record.traces[name][-1, 0] > trace[-1, 0]
    assert_same(
        load(tmp_path / ("posterior.safetensors" if "nested" in method else "estimate.safetensors")), longer
    )


@pytest.mark.usefixtures("without_report")
def test_another_run_in_the_same_folder_is_refused(tmp_path, monkeypatch):
    same = {"budget": 5000, "output_dir": tmp_path}
    fit("mts", **same)
    with pytest.raises(InputError, match="earlier run"):
        fit("mts", **same)
    with pytest.raises(InputError, match="observation changed"):
        fit("mts", observed=[1.0, 2.0], resume=True, **same)
    monkeypatch.setattr(
        ScaleNoise, "output", lambda self, x, theta: 2 * x[..., 0] + theta[..., 0] * x[..., 1]
    )
    with pytest.raises(InputError, match="model changed"):
        fit("mts", resume=True, **same)


@pytest.mark.usefixtures("without_report")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("method", "stored"), [("mts", "mle_run_v1"), ("nested_mts", "nested_run_v1")])
def test_checkpoint_version_1_is_resumed(method, stored, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / stored, tmp_path / "run")
    before = storage.read(folder / "checkpoint.safetensors", {"checkpoint": 1}).tensors["history"]
    resumed = fit(method, budget=24_000, output_dir=folder, resume=True)
    after = storage.read(folder / "checkpoint.safetensors", {"checkpoint": 4})
    assert after.fields["first_budget"] == 12_000
    assert len(after.tensors["history"]) > len(before)
    assert torch.equal(after.tensors["history"][: len(before)], before)
    assert 12_000 < resumed.record.simulations <= 24_000


@pytest.mark.parametrize(("method", "metric"), [("mts", "slow/scale"), ("nested_mts", "slow/sd of scale")])
def test_callbacks_see_the_metrics_of_each_block(method, metric):
    seen = []
    spy = LambdaCallback(on_train_batch_end=lambda trainer, *_: seen.append(trainer.callback_metrics[metric]))
    trace = fit(method, trainer={"callbacks": [spy]}).record.traces[metric][:, 1].tolist()
    assert [float(value) for value in seen[:3]] == pytest.approx(trace[7:24:8])


@pytest.mark.usefixtures("without_report")
def test_a_checkpoint_that_tracked_other_points_begins_again(tmp_path, monkeypatch):
    same = {"budget": 5000, "output_dir": tmp_path}
    with monkeypatch.context() as earlier:
        earlier.setattr("mtsinfer.differentiable.start.condensed_enough", lambda sample, *_: sample[:20])
        fit("mts", **same)
    with pytest.warns(UserWarning, match="It starts again"):
        resumed = fit("mts", resume=True, **same)
    assert_same(resumed, fit("mts", budget=5000))
