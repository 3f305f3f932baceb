"""Small fits that are stopped, resumed, extended and spread over workers."""

import errno
import multiprocessing
import os
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from safetensors.numpy import load_file
from torch.distributions import Normal

import mtsinfer
from mtsinfer.fitting.folder import open_run
from mtsinfer.running.cluster import DaskExecutor

GRID = torch.linspace(-2, 2, 9)[:, None]


class Model:
    """Counts its runs, and calls ``interrupt`` once it has done ``after`` of them."""

    def __init__(self, after=None, interrupt=None):
        self.rows, self.after, self.interrupt = 0, after, interrupt

    def __call__(self, theta):
        if self.after is not None and self.rows >= self.after:
            self.interrupt()
        self.rows += len(theta)
        return np.where(theta < -1.5, np.nan, np.random.normal(theta))


class AtTrainingStep(Callback):
    def __init__(self, step, interrupt):
        self.left, self.interrupt = step, interrupt

    def on_train_batch_end(self, *_):
        self.left -= 1
        if self.left == 0:
            self.interrupt()


def fit(model=None, **changes):
    arguments = {"prior": Normal(0.0, 1.0), "observed": [0.5], "budget": 500}
    return mtsinfer.fit_posterior(
        model or Model(), options={"rounds": 2, "effort": 0.03}, **(arguments | changes)
    )


def stored_rows(folder):
    return sum(len(load_file(path)["theta"]) for path in folder.glob("simulations/*/*.safetensors"))


def assert_same(posterior, expected):
    assert torch.equal(posterior.log_prob(GRID), expected.log_prob(GRID))
    assert torch.equal(posterior.record.predictive, expected.record.predictive)
    assert posterior.record.failures == expected.record.failures
    assert posterior.record.simulations == expected.record.simulations


def assert_resumes(folder, finished):
    kept, model = stored_rows(folder), Model()
    assert_same(fit(model, output_dir=folder, resume=True), mtsinfer.load(finished / "posterior.safetensors"))
    assert model.rows == stored_rows(finished) - kept


def when_writing(patch, name, action):
    """Call ``action`` between writing a file whose path has ``name`` and moving it into place."""
    replace = os.replace

    def replacing(source, target, **options):
        if name in str(target):
            action()
        replace(source, target, **options)

    patch.setattr(os, "replace", replacing)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    fit(output_dir=folder)
    return folder


@pytest.mark.slow
def test_fits_in_two_threads_equal_the_fit_alone(finished):
    state, filters = torch.get_rng_state(), list(warnings.filters)
    with ThreadPoolExecutor(2) as fits, ThreadPoolExecutor(2) as simulations:
        posteriors = list(fits.map(lambda executor: fit(executor=executor), [None, simulations]))
    assert torch.equal(torch.get_rng_state(), state)
    assert warnings.filters == filters
    for posterior in posteriors:
        assert_same(posterior, mtsinfer.load(finished / "posterior.safetensors"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_fit_that_the_trainer_stopped_has_no_result_and_resumes(tmp_path, finished):
    with pytest.raises(mtsinfer.InputError, match="Trainer stopped"):
        fit(output_dir=tmp_path, trainer={"limit_train_batches": 3})
    assert not (tmp_path / "posterior.safetensors").exists()
    assert_resumes(tmp_path, finished)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("after", "step", "writing"),
    [
        pytest.param(100, None, None, id="simulating the first round"),
        pytest.param(None, 5, None, id="training"),
        pytest.param(None, None, "checkpoint.safetensors", id="writing the checkpoint"),
        pytest.param(350, None, None, id="simulating the second round"),
        pytest.param(None, None, "posterior.safetensors", id="writing the result"),
    ],
)
@pytest.mark.usefixtures("no_page")
def test_a_killed_run_resumes_to_the_uninterrupted_result(tmp_path, finished, after, step, writing):
    def doomed():
        if writing:
            when_writing(pytest.MonkeyPatch(), writing, die)
        trainer = {"callbacks": [AtTrainingStep(step, die)]} if step else None
        fit(Model(after, die), output_dir=tmp_path, trainer=trainer)

    process = multiprocessing.get_context("fork").Process(target=doomed)
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert stored_rows(tmp_path) >= (after or 1)
    assert_resumes(tmp_path, finished)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.usefixtures("no_page")
def test_ctrl_c_while_simulating_and_while_training(tmp_path, finished):
    with pytest.raises(KeyboardInterrupt):
        fit(Model(100, press_ctrl_c), output_dir=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fit(output_dir=tmp_path, resume=True, trainer={"callbacks": [AtTrainingStep(5, press_ctrl_c)]})
    assert_resumes(tmp_path, finished)


@pytest.mark.slow
@pytest.mark.parametrize("writing", ["000000064.safetensors", "checkpoint.safetensors", "report.html"])
def test_a_full_disk(tmp_path, finished, monkeypatch, writing):
    def refuse():
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        when_writing(patch, writing, refuse)
        with pytest.raises(OSError, match="resume=True"):
            fit(output_dir=tmp_path)
    assert_resumes(tmp_path, finished)


@pytest.mark.usefixtures("no_page")
def test_a_larger_budget_extends_a_finished_run(tmp_path, finished):
    folder, model = shutil.copytree(finished, tmp_path / "run"), Model()
    posterior = fit(model, budget=800, output_dir=folder, resume=True)
    assert 250 < model.rows <= 800 - stored_rows(finished)
    assert 750 < posterior.record.simulations <= 800


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resume": False}, "earlier run"),
        ({"prior": Normal(0.0, 1.01)}, "prior changed"),
        ({"observed": [0.51]}, "observ.* changed"),
        ({"seed": 1}, "seed changed"),
        ({"budget": 499}, "smaller"),
    ],
)
def test_another_run_is_not_mixed_in(finished, changes, message):
    model, before = Model(), (finished / "posterior.safetensors").read_bytes()
    with pytest.raises(mtsinfer.InputError, match=message):
        fit(model, **({"output_dir": finished, "resume": True} | changes))
    assert model.rows == 0
    assert (finished / "posterior.safetensors").read_bytes() == before


def test_a_folder_in_use_is_refused(tmp_path):
    with open_run(tmp_path, {}, 1, False), pytest.raises(mtsinfer.InputError, match="Another run"):
        fit(output_dir=tmp_path)


def test_refused_input_leaves_the_folder_free_for_the_corrected_call(tmp_path):
    with pytest.raises(mtsinfer.InputError, match="shape"):
        fit(observed=np.zeros((2, 2)), output_dir=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        fit(Model(0, press_ctrl_c), output_dir=tmp_path)


@pytest.mark.slow
def test_workers_do_not_change_the_result(finished):
    serial = mtsinfer.load(finished / "posterior.safetensors")
    assert_same(fit(workers=2), serial)
    with ThreadPoolExecutor(2) as threads:
        assert_same(fit(executor=threads), serial)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_equals_the_serial_result(tmp_path, finished):
    calls, victim = tmp_path / "calls", tmp_path / "victim"

    def simulator(theta):
        with calls.open("a") as log:
            log.write(f"{os.getpid()}\n")
        if len(calls.read_text().split()) > 6 and not victim.exists():
            victim.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return np.where(theta < -1.5, np.nan, np.random.normal(theta))

    with DaskExecutor(workers=2) as cluster:
        posterior = fit(simulator, executor=cluster)
    workers = calls.read_text().split()
    assert victim.read_text() in workers
    assert workers[-1] != victim.read_text()
    assert_same(posterior, mtsinfer.load(finished / "posterior.safetensors"))
