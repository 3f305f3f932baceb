"""Timeouts and angles on the command line."""

import json
from pathlib import Path

import pytest

import mtsinfer

MODEL = """
import numpy as np

def bearing(direction, rng):
    delay = rng.exponential(size=direction.shape)
    return np.c_[rng.vonmises(direction, 8.0), np.where(delay > 1, np.nan, delay)]
"""
FIT = ("simulator=radar.py:bearing", "prior.direction=Uniform(-pi, pi)", "observed=echoes.csv")


@pytest.fixture(autouse=True)
def _radar(workspace):
    Path("radar.py").write_text(MODEL)
    Path("echoes.csv").write_text("bearing,delay\n3.0,0.2\n2.9,NA\n-3.0,0.7\n-3.1,0.4\n")


def test_a_gap_is_refused_with_both_meanings(command):
    outcome = command(*FIT)
    assert outcome.status
    assert "missing=outcome" in outcome.err.replace('"', "")


@pytest.mark.slow
def test_the_keys_reach_the_fit_and_its_files(command):
    quick = "budget=2000", "method.rounds=3", "method.effort=0.2", "output_dir=run"
    outcome = command(*FIT, *quick, "missing=outcome", "failed=unrecorded", "periodic=[direction]")
    assert "outcomes" in outcome.out, outcome.err
    posterior = mtsinfer.load("run/posterior.safetensors")
    stated = {"missing": "outcome", "failed": "unrecorded", "periodic": ["direction"]}
    assert stated.items() <= posterior.record.settings.items()
    assert abs(posterior.mean.item()) > 2.9
    assert posterior.summary()["sd"].item() < 0.4
    assert json.loads(Path("run/summary.json").read_text())
    assert "Empty cells count as a result" in Path("run/report.html").read_text(encoding="utf-8")
