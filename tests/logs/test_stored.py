"""Files with logs, as version 4 of the checkpoint, the store and the calibration wrote them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

import mtsinfer

DATA = Path(__file__).parents[1] / "data/logs"
PRIOR = {"rate": Uniform(1.0, 5.0)}
OBSERVED = [np.array([0.2, 0.5, 0.9]), np.array([0.4])]
BRIEF = {"rounds": 1, "effort": 0.02}

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("no_page")]


def arrivals(theta, rng):
    return [np.sort(rng.random(count)) for count in rng.poisson(theta[:, 0])]


@pytest.mark.parametrize("name", ["posterior_v5", "estimate_v4"])
def test_a_result_keeps_its_logs(name):
    record = mtsinfer.load(DATA / f"{name}.safetensors").record
    assert [rows[:, 0].tolist() for rows in record.events.tables()] == [log.tolist() for log in OBSERVED]
    assert record.predictive_events.counts.tolist() == record.predictive[:, 0].tolist()


def test_a_likelihood_keeps_its_density():
    found = mtsinfer.load(DATA / "likelihood_v3.safetensors").log_prob(OBSERVED, [2.0])
    torch.testing.assert_close(found, torch.tensor([-3.1858, -3.5197]).double(), atol=1e-3, rtol=0)


def test_a_calibration_goes_on_from_its_logs():
    calibration = mtsinfer.Calibration.load(DATA / "calibration_v4.safetensors", PRIOR, OBSERVED)
    theta = np.linspace(1, 5, 100)[:, None]
    with pytest.raises(mtsinfer.InputError, match="told before"):
        calibration.tell(theta, arrivals(theta, np.random.default_rng(0)))
    assert calibration.posterior().record.simulations == 100


@pytest.mark.parametrize(("checkpointed", "budget"), [(True, 200), (False, 100)])
def test_a_run_goes_on_from_its_checkpoint_or_its_store(tmp_path, checkpointed, budget):
    def counted(theta, rng):
        calls.append(len(theta))
        return arrivals(theta, rng)

    calls = []
    folder = shutil.copytree(DATA / "run_v4", tmp_path / "run")
    if not checkpointed:
        (folder / "checkpoint.safetensors").unlink()
    options = {"budget": budget, "options": BRIEF, "output_dir": folder, "resume": True}
    assert mtsinfer.fit_posterior(counted, PRIOR, OBSERVED, **options).record.simulations == budget
    assert sum(calls) == budget - 100
