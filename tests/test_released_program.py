"""The two promises to users: a program written against a release runs, and its files open."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import mtsinfer
from mtsinfer import storage

DATA = Path(__file__).parent / "data"
# The start of each file's SHA-256. A file that a later release wrote again would prove nothing.
VERSION_1 = {
    "calibration_v1.safetensors": "cb7a76575210",
    "estimate_v1.safetensors": "2b60df4f2803",
    "mle_run_v1/checkpoint.safetensors": "c7481e6e1175",
    "mle_run_v1/run.safetensors": "1a4227c63996",
    "nested_run_v1/checkpoint.safetensors": "aef1763b19b9",
    "nested_run_v1/run.safetensors": "4d212407c67c",
    "neural_run_v1/checkpoint.safetensors": "903a8947b76e",
    "neural_run_v1/run.safetensors": "54b3e6a5565e",
    "posterior_v1.safetensors": "2be211f5b76f",
    "run_v1/checkpoint.safetensors": "3235e749d807",
    "run_v1/run.safetensors": "97d2c4cb4912",
    "run_v1/simulations/round_1/000000000.safetensors": "73f0ce82f874",
}


@pytest.mark.slow
@pytest.mark.parametrize("program", ["released_program.py", "second_release/program.py"])
def test_a_program_written_from_a_released_manual_runs(program, tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(Path(mtsinfer.__file__).parents[1])}
    command = [sys.executable, DATA / program]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", VERSION_1)
def test_a_version_1_file_is_as_released_and_opens(name):
    """The calibration and the run folders are also continued, by the tests of their methods."""
    path = DATA / name
    assert hashlib.sha256(path.read_bytes()).hexdigest().startswith(VERSION_1[name])
    kinds = ("posterior", "estimate", "calibration", "run", "checkpoint", "simulations")
    assert storage.read(path, dict.fromkeys(kinds, 1)).version == 1


def test_the_second_releases_files_are_as_released():
    """What they must still answer is in test_stored_formats.py."""
    paths = sorted((DATA / "second_release").rglob("*.safetensors"))
    content = b"".join(path.read_bytes() for path in paths)
    assert hashlib.sha256(content).hexdigest().startswith("6ec8ebf3b6c4")


@pytest.mark.parametrize("kind", ["posterior", "estimate"])
def test_a_version_1_result_keeps_its_whole_record(kind):
    path = DATA / f"{kind}_v1.safetensors"
    result, stored = mtsinfer.load(path), storage.read(path, {kind: 1})
    assert result.summary().notna().all(axis=None)
    assert result.names == stored.fields["names"]
    assert result.diagnostics.to_list() == stored.fields["checks"]
    for name in ("output_names", "settings", "simulations", "failures"):
        assert getattr(result.record, name) == stored.fields[name]
    for name in ("observed", "predictive"):
        assert torch.equal(getattr(result.record, name), stored.tensors[name])
    torch.testing.assert_close(result.record.traces, storage.under("trace", stored.tensors), rtol=0, atol=0)
