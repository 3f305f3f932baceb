import errno
import fcntl
import os
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch

from mtsinfer import storage
from mtsinfer.errors import InputError
from mtsinfer.fitting import lock
from mtsinfer.fitting.folder import digest, open_run
from mtsinfer.running.runner import Runner
from mtsinfer.running.store import Store

THETA = torch.arange(100.0, dtype=torch.float64)[:, None]
IDENTITY = {"prior": "abc", "seed": 0, "options": {"sizes": (1, 2)}}


class Counting:
    def __init__(self, stop_after=None):
        self.rows, self.stop_after = 0, stop_after

    def __call__(self, theta):
        if self.stop_after is not None and self.rows >= self.stop_after:
            raise KeyboardInterrupt
        self.rows += len(theta)
        return np.where(theta % 10 == 3, np.nan, np.random.normal(theta))


def simulate(path, simulator, theta=THETA, identity=IDENTITY, budget=100, resume=True):
    with (
        open_run(path, identity, budget, resume) as folder,
        Runner(simulator, torch.float32, store=folder.store) as runner,
    ):
        return runner.run(theta, 0, "round/1")


def same(first, second):
    outputs = torch.equal(first.outputs.nan_to_num(-1), second.outputs.nan_to_num(-1))
    return outputs and (first.failures, first.first_error) == (second.failures, second.first_error)


@pytest.fixture
def whole():
    return simulate(None, Counting(), resume=False)


def test_an_interrupted_run_goes_on_where_it_stopped(tmp_path, whole):
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, Counting(stop_after=64))
    simulator = Counting()
    assert same(simulate(tmp_path, simulator), whole)
    assert simulator.rows == 36


def test_stored_runs_keep_their_theta_and_serve_a_longer_or_shorter_request(tmp_path, whole):
    simulate(tmp_path, Counting())
    simulator = Counting()
    longer = simulate(tmp_path, simulator, torch.zeros(700, 1))
    assert simulator.rows == 600
    assert torch.equal(longer.theta[:100], THETA)
    assert len(longer.outputs[100:].unique()) == 600
    assert same(simulate(tmp_path, simulator), whole)
    assert simulator.rows == 600


def test_a_damaged_chunk_is_simulated_again(tmp_path, whole):
    simulate(tmp_path, Counting())
    chunk = sorted(tmp_path.glob("simulations/*/*"))[1]
    chunk.write_bytes(chunk.read_bytes()[:-9])
    simulator = Counting()
    with pytest.warns(UserWarning, match="damaged"):
        assert same(simulate(tmp_path, simulator), whole)
    assert simulator.rows == 32


@pytest.mark.parametrize("error", [OSError(errno.EIO, "Input/output error"), RuntimeError("unable to mmap")])
def test_a_passing_read_error_sets_no_chunk_aside(tmp_path, monkeypatch, whole, error):
    def safe_open(path, open_file=safetensors.safe_open, **options):
        if "simulations" in str(path):
            raise error
        return open_file(path, **options)

    simulate(tmp_path, Counting())
    with monkeypatch.context() as patch:
        patch.setattr(safetensors, "safe_open", safe_open)
        with pytest.raises(InputError, match="cannot be read just now"):
            simulate(tmp_path, Counting())
    assert same(simulate(tmp_path, Counting(stop_after=0)), whole)


def test_a_newer_store_is_refused(tmp_path):
    simulate(tmp_path, Counting())
    storage.write(next(tmp_path.glob("simulations/*/*")), "simulations", 99, {}, {})
    with pytest.raises(InputError, match="newer"):
        simulate(tmp_path, Counting())


def test_a_full_disk_loses_only_the_chunk_being_written(tmp_path, monkeypatch, whole):
    def fsync(_):
        if len(list(tmp_path.glob("simulations/*/*.safetensors"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(InputError, match=r"no space left.*resume=True"):
            simulate(tmp_path, Counting())
    simulator = Counting()
    assert same(simulate(tmp_path, simulator), whole)
    assert simulator.rows == 36


def test_a_write_that_the_system_refuses_keeps_its_cause_and_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    path = tmp_path / "kept.safetensors"
    storage.write(path, "run", 1, {"values": torch.ones(2)}, {})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large") as caught:
            storage.write(path, "run", 1, {"values": torch.ones(100_000)}, {})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert storage.read(path, {"run": 1}).tensors["values"].tolist() == [1, 1]
    assert list(tmp_path.iterdir()) == [path]


def test_a_stored_file_has_the_permissions_of_any_other(tmp_path):
    storage.write(tmp_path / "stored", "run", 1, {}, {})
    (tmp_path / "plain").touch()
    assert (tmp_path / "stored").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_a_folder_stays_fresh_until_a_run_has_succeeded(tmp_path, whole):
    with (
        open_run(tmp_path, {}, 500, False) as folder,
        Runner(Counting(), torch.float32, store=folder.store) as runner,
    ):
        runner.probe(THETA, 0)
    assert simulate(tmp_path, lambda theta: 1 / 0, resume=False).failures == {"exception": 100}
    assert same(simulate(tmp_path, Counting(), resume=False), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resume": False}, "holds an earlier run"),
        ({"budget": 99}, "99 is smaller"),
        ({"identity": IDENTITY | {"prior": "xyz"}}, "The prior changed"),
        ({"identity": IDENTITY | {"summary": "mean"}}, "The summary changed"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(tmp_path, change, message):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.safetensors")}

    simulate(tmp_path, Counting())
    before = contents()
    with pytest.raises(InputError, match=message):
        simulate(tmp_path, Counting(), **change)
    assert contents() == before


def test_a_folder_has_one_user_at_a_time(tmp_path):
    with open_run(tmp_path, IDENTITY, 100, False), pytest.raises(InputError, match="Another run"):
        simulate(tmp_path, Counting())


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def _without_flock(monkeypatch, request):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.02)


@pytest.mark.usefixtures("_without_flock")
def test_without_flock_a_living_run_holds_its_folder_and_a_silent_one_does_not(tmp_path, monkeypatch, whole):
    with open_run(tmp_path, IDENTITY, 100, False), pytest.raises(InputError, match="Another run"):
        simulate(tmp_path, Counting())
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 0.3)
    with open_run(tmp_path, IDENTITY, 100, False):
        left_behind = (tmp_path / ".lease").read_text()
    (tmp_path / ".lease").write_text(re.sub(r"(?m)^host=.*", "host=another-node", left_behind))
    (tmp_path / ".lock").touch()
    assert same(simulate(tmp_path, Counting()), whole)


@pytest.mark.usefixtures("_without_flock")
def test_a_run_whose_lease_was_taken_writes_no_checkpoint(tmp_path):
    def keep_saving(folder):
        for _ in range(500):
            folder.save_checkpoint({}, {})
            time.sleep(0.02)

    with open_run(tmp_path, IDENTITY, 100, False) as folder:
        (tmp_path / ".lease").unlink()
        with pytest.raises(InputError, match="lost its hold"):
            keep_saving(folder)


def test_unusable_folders_are_named(tmp_path):
    (tmp_path / "posterior.safetensors").touch()
    with pytest.raises(InputError, match="cannot be resumed"):
        simulate(tmp_path, Counting())
    with pytest.raises(InputError, match="Cannot write"):
        simulate(tmp_path / "posterior.safetensors", Counting())
    with pytest.raises(InputError, match="output_dir"):
        simulate(None, Counting())


def test_checkpoints_come_back(tmp_path):
    with open_run(tmp_path, IDENTITY, 100, True) as folder:
        assert folder.load_checkpoint() is None
        folder.save_checkpoint({"weights": THETA}, {"round": 2})
    with open_run(tmp_path, IDENTITY, 200, True) as folder:
        stored = folder.load_checkpoint()
    assert stored.fields == {"round": 2}
    assert torch.equal(stored.tensors["weights"], THETA)


def test_a_digest_tells_values_and_shapes_apart():
    assert digest(THETA) == digest(THETA.float())
    assert len({digest(THETA), digest(THETA.T), digest(THETA + 1e-12)}) == 3


def test_a_folder_of_version_1_opens(tmp_path):
    path = shutil.copytree(Path(__file__).parents[1] / "data" / "run_v1", tmp_path / "run")
    simulator = Counting()
    with (
        open_run(path, {"seed": 0}, 3, True) as folder,
        Runner(simulator, torch.float32, store=folder.store) as runner,
    ):
        result = runner.run(THETA[:3], 0, "round_1")
        assert folder.load_checkpoint().fields == {"round": 1}
    assert result.outputs.nan_to_num(-1).tolist() == [[0.5], [-1], [2.5]]
    assert (result.failures, simulator.rows) == ({"nan": 1}, 0)


def test_simulations_of_version_2_open():
    store = Store(Path(__file__).parents[1] / "data" / "simulations_v2")
    with Runner(lambda theta, context: 1 / 0, torch.float32, store=store) as runner:
        result = runner.run(THETA[:3], 0, "round_1", context=THETA[:3])
    assert (result.outputs.tolist(), result.output_names) == ([[0, 10], [1, 20], [2, 30]], ("level", "dose"))
    assert result.context.tolist() == [[10], [20], [30]]
