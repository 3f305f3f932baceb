from dataclasses import dataclass
from pathlib import Path

import pytest

from mtsinfer import InputError
from mtsinfer.cli.main import main

MODEL = """
import numpy as np
import scipy.stats

def simulate(theta, noise=1.0):
    return theta + noise * np.random.standard_normal(np.shape(theta))

def one_run(theta):
    if np.random.rand() < 0.1:
        raise RuntimeError("no convergence")
    return float(theta[0]) + np.random.standard_normal(20)

def mean(outputs):
    return outputs.mean(-1)

class Shifted:
    def __init__(self, by):
        self.by = by

    def __call__(self, theta):
        return theta + self.by

PRIOR = {"a": scipy.stats.norm(3, 1)}
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """A user's working directory, with a model and data in it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("y\n0.4\n1.1\n0.9\n1.6\n")
    return tmp_path


@pytest.fixture
def command(capfd):
    def run(*arguments):
        status = main(arguments)
        return Outcome(status, *capfd.readouterr())

    return run


@pytest.fixture
def files():
    """Lists the working directory with every file's content."""
    return lambda: {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def received(command, monkeypatch):
    """Runs the command as far as ``fit_posterior``, and returns the arguments that reach it."""

    def run(*arguments):
        seen = {}

        def stop(simulator, prior, observed, **keywords):
            seen.update(simulator=simulator, prior=prior, observed=observed, **keywords)
            raise InputError("reached the fit")

        with monkeypatch.context() as patch:
            patch.setattr("mtsinfer.cli.jobs.posterior.fit_posterior", stop)
            assert command(*arguments).err == "Error: reached the fit\n"
        return seen

    return run
