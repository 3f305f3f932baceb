"""A file of each format's later versions opens whole. The first release's are tested with its program."""

import math
import shutil
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal

import mtsinfer

DATA = Path(__file__).parent / "data"
PRIOR, OBSERVED, DOSES = {"slope": Normal(0.0, 1.0)}, [0.9, -1.1, float("nan"), 2.0], [1.0, -2.0, 0.5, 3.0]


def respond(theta, context):
    return theta * context + torch.randn_like(theta)


def test_a_posterior():
    posterior = mtsinfer.load(DATA / "posterior_v2.safetensors")
    assert posterior.log_prob([0.5]).item() == pytest.approx(0.1666912, abs=1e-5)
    assert posterior.mc_error.item() == pytest.approx(0.0474016, abs=1e-6)
    assert posterior.record.context.tolist() == [[1.0], [-2.0], [3.0]]


def test_an_estimate():
    new, old = (mtsinfer.load(DATA / f"estimate_v{version}.safetensors") for version in (2, 1))
    assert new.summary().equals(old.summary())
    assert new.record.notes == ["Row 3 is a total."]


def test_a_calibration():
    calibration = mtsinfer.Calibration.load(
        DATA / "calibration_v2.safetensors", PRIOR, OBSERVED, context=DOSES
    )
    theta, context = calibration.ask(500)
    assert theta.mean() > 0.3
    # No run is spent on the dose whose response is missing.
    assert set(context.flatten().tolist()) == {1.0, -2.0, 3.0}


def test_a_checkpoint_is_extended(tmp_path):
    folder = shutil.copytree(DATA / "neural_run_v2", tmp_path / "run")
    same = {"context": DOSES, "missing": "ignore", "options": {"rounds": 1, "effort": 0.1}}
    posterior = mtsinfer.fit_posterior(
        respond, PRIOR, OBSERVED, budget=200, output_dir=folder, resume=True, **same
    )
    assert posterior.record.simulations == 200
    assert not (folder / "simulations" / "round_1").exists()


def test_a_posterior_with_a_category_a_constant_and_a_constraint():
    posterior = mtsinfer.load(DATA / "posterior_v3.safetensors")
    assert posterior.log_prob([[0, 8, 0.4, 0.3], [0, 8, 0.8, 0.7]]).tolist() == pytest.approx(
        [1.1709, -math.inf], abs=1e-3
    )
    assert posterior.log_evidence == pytest.approx(-1.0455927)
    assert posterior.mode.tolist() == pytest.approx([0, 8, 0.5635, 0.4365], abs=1e-4)
    assert list(posterior.probabilities()["kind"].index) == ["a", "b"]


@pytest.mark.parametrize(
    ("kind", "output", "density"),
    [("columns", [2, 0.1], -2.749164), ("series", torch.arange(16.0).sin(), -17.908184)],
)
def test_a_likelihood(kind, output, density):
    likelihood = mtsinfer.load(DATA / f"likelihood_{kind}_v1.safetensors")
    assert likelihood.log_prob(output, [0.3]).item() == pytest.approx(density, abs=1e-4)
    posterior = likelihood.posterior(output)
    assert posterior.sample(100).abs().max() < 0.9
    assert posterior.mc_error.isfinite().all()
