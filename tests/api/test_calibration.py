import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer import Calibration, InputError

PRIOR = {"location": Normal(0.0, 1.0)}
OBSERVED = [0.4, 1.3, 0.9]
DATA = Path(__file__).parents[1] / "data"


def run(theta, seed=0):
    return np.random.default_rng(seed).normal(theta)


def assert_exact(posterior):
    mean, sd = posterior.summary().loc["location", ["mean", "sd"]]
    assert abs(mean - 2.6 / 4) < 0.3 * 0.5
    assert sd == pytest.approx(0.5, rel=0.3)


@pytest.mark.slow
def test_a_table_that_was_not_drawn_from_the_prior(tmp_path):
    theta = np.linspace(-3, 5, 2000)
    outputs = np.where(theta > 4, np.nan, run(theta))
    pd.DataFrame({"y": outputs, "location": theta}).to_csv(tmp_path / "runs.csv", index=False)
    calibration = Calibration(PRIOR, OBSERVED, effort=0.5)
    calibration.tell(tmp_path / "runs.csv")
    posterior = calibration.posterior()
    assert_exact(posterior)
    assert posterior.record.failures == {"nan": 250}
    assert posterior.record.output_names == ["y"]
    assert posterior.diagnostics.ok


def test_ask_and_tell_go_on_from_a_saved_file(tmp_path):
    unbroken, path = Calibration(PRIOR, OBSERVED, effort=0.3), tmp_path / "loop.safetensors"
    unbroken.save(path)
    for index in range(3):
        restored = Calibration.load(path, PRIOR, OBSERVED)
        theta = unbroken.ask(400)
        assert torch.equal(restored.ask(400), theta)
        for calibration in (unbroken, restored):
            calibration.tell(theta, run(theta, index))
        restored.save(path)
    assert theta.std() < 0.85
    assert_exact(Calibration.load(path, PRIOR, OBSERVED).posterior())


def test_format_version_1_opens_whole():
    calibration = Calibration.load(DATA / "calibration_v1.safetensors", PRIOR, OBSERVED)
    assert calibration.ask(2000).mean() > 0.3
    assert calibration.posterior().record.simulations == 200


@pytest.mark.usefixtures("no_page")
def test_a_run_folder_with_checkpoint_version_1_is_extended(tmp_path):
    folder = shutil.copytree(DATA / "neural_run_v1", tmp_path / "run")
    posterior = mtsinfer.fit_posterior(
        mtsinfer.simulators.GaussianLocation(),
        PRIOR,
        OBSERVED,
        budget=300,
        options={"rounds": 1, "effort": 0.1},
        output_dir=folder,
        resume=True,
    )
    assert posterior.record.simulations == 300
    assert sorted(path.name for path in (folder / "simulations").iterdir()) == ["checks_2", "round_2"]


def test_ask_and_tell_with_conditions_and_a_gap(tmp_path):
    doses, observed = np.array([1.0, -2.0, 0.5, 3.0]), np.array([0.9, -1.1, np.nan, 2.0])
    calibration = Calibration(PRIOR, observed, context=doses, missing="ignore", effort=0.3)
    theta, context = calibration.ask(1500)
    with pytest.raises(InputError, match="context= to both"):
        calibration.tell(theta, run(theta))
    calibration.tell(theta, run(theta * context), context=context)
    calibration.save(tmp_path / "loop.safetensors")
    posterior = Calibration.load(tmp_path / "loop.safetensors", PRIOR, observed, context=doses).posterior()
    assert float(posterior.mean) == pytest.approx(9.1 / 15, abs=0.3 * 15**-0.5)


def test_another_prior_or_observation_is_refused():
    with pytest.raises(InputError, match="prior changed"):
        Calibration.load(DATA / "calibration_v1.safetensors", {"location": Normal(0.0, 2.0)}, OBSERVED)
    with pytest.raises(InputError, match="observation changed"):
        Calibration.load(DATA / "calibration_v1.safetensors", PRIOR, [0.4, 1.3])


@pytest.mark.parametrize(
    ("theta", "outputs", "message"),
    [
        ([[0.5], [1.5]], [[0.0], [1.0]], "row 2 are outside"),
        ([[0.5], [0.6]], [[0.0]], "a row of each"),
        ([[0.5, 0.1]], [[0.0]], "a row of each"),
        ([[0.5]], [[0.0, 1.0]], "had 1 outputs"),
        ([[0.1], [0.2]], [[1.0], [2.0]], "told before"),
        ([[np.nan]], [[0.0]], "missing"),
        (pd.DataFrame({"other": [0.5], "y": [1.0]}), None, "no column 'share'"),
    ],
)
def test_bad_runs_are_refused(theta, outputs, message):
    calibration = Calibration({"share": Uniform(0.0, 1.0)}, OBSERVED)
    calibration.tell([[0.1], [0.2]], [[1.0], [2.0]])
    with pytest.raises(InputError, match=message):
        calibration.tell(theta, outputs)
    with pytest.raises(InputError, match="2 runs are too few"):
        calibration.posterior()


def exact_posterior(observed):
    return Normal(observed.sum().reshape(1) / (len(observed) + 1), (len(observed) + 1) ** -0.5)


def test_the_truths_rank_evenly_in_exact_posteriors(monkeypatch):
    def fit(simulator, prior, observed, **settings):
        return SimpleNamespace(sample=lambda n: exact_posterior(observed).sample((n,)), diagnostics=None)

    monkeypatch.setattr("mtsinfer.api.sbc.fit_posterior", fit)
    result = mtsinfer.run_sbc(mtsinfer.simulators.GaussianLocation(), PRIOR, fits=150, observations=2)
    assert result.check.ok
    assert float(result.coverage(0.9)) == pytest.approx(0.9, abs=3 * (0.09 / 150) ** 0.5)
    assert result.plot().axes[0].get_ylabel() == "location"


@pytest.mark.slow
def test_the_smallest_fits_are_calibrated_and_rank_alike_on_workers(monkeypatch):
    quick = {"budget": 100, "options": {"rounds": 1, "effort": 0.05}, "observations": 2}
    parallel = mtsinfer.run_sbc(mtsinfer.simulators.GaussianLocation(), PRIOR, fits=5, workers=2, **quick)
    masses = []

    def fit(simulator, prior, observed, **settings):
        posterior = mtsinfer.fit_posterior(simulator, prior, observed, **settings)
        quantiles = posterior.summary().loc["location", ["5%", "50%", "95%"]]
        masses.append(exact_posterior(observed).cdf(torch.tensor(quantiles.tolist())))
        return posterior

    monkeypatch.setattr("mtsinfer.api.sbc.fit_posterior", fit)
    serial = mtsinfer.run_sbc(mtsinfer.simulators.GaussianLocation(), PRIOR, fits=15, **quick)
    assert torch.equal(serial.ranks[:5], parallel.ranks)
    # An interval's exact mass is the chance that it covers. It scatters far less than hits and misses do.
    low, middle, high = torch.stack(masses).mean(0).tolist()
    assert high - low == pytest.approx(0.9, abs=0.07)
    assert middle == pytest.approx(0.5, abs=0.1)
