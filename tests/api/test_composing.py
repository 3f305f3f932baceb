"""Features that must work together: a known noise, inherited likelihoods, gaps and idle outputs."""

import math

import pytest
import torch
from torch.distributions import HalfNormal, Normal, Uniform

import mtsinfer

TIMES = torch.linspace(0, 2, 12).double()
QUICK = {"effort": 0.1}


def decay(theta):
    return 5 * (-theta * TIMES).exp()


@pytest.fixture(scope="module")
def measured():
    return decay(0.7) + 0.3 * torch.randn(12, generator=torch.Generator().manual_seed(1))


def heights(grid, observed):
    return Normal(decay(grid[:, :1]), grid[:, 1:], validate_args=False).log_prob(observed).nansum(1)


GRID = torch.cartesian_prod(torch.linspace(0.4, 1.1, 400), torch.linspace(0.05, 1, 200)).double()


@pytest.mark.slow
def test_a_likelihood_with_a_known_noise_is_saved_and_answers_with_gaps(measured, tmp_path):
    prior = {"rate": Uniform(0.0, 3.0), "noise": Uniform(0.05, 1.0)}
    mtsinfer.fit_likelihood(decay, prior, noise="normal", budget=1000, options={"effort": 0.3}).save(
        tmp_path / "file"
    )
    likelihood = mtsinfer.load(tmp_path / "file")
    point = torch.tensor([[0.7, 0.3]]).double()
    assert float(likelihood.log_prob(measured, point)) == pytest.approx(
        float(heights(point, measured)), abs=0.15
    )
    misses = likelihood.sample(point.expand(2000, -1)) - decay(0.7)
    assert (float(misses.mean()), float(misses.std())) == pytest.approx((0, 0.3), abs=0.015)
    observed = measured.index_fill(0, torch.tensor([2, 5]), math.nan)
    posterior = likelihood.posterior(observed, missing="ignore")
    weights = heights(GRID, observed).softmax(0)
    mean = weights @ GRID
    assert ((posterior.mean - mean) / (weights @ (GRID - mean).square()).sqrt()).abs().max() < 0.15
    assert posterior.diagnostics["coverage"].ok


def test_a_likelihood_has_no_data_to_size_a_normal_noise_by():
    with pytest.raises(mtsinfer.InputError, match="HalfNormal"):
        mtsinfer.fit_likelihood(decay, {"rate": Uniform(0.0, 3.0)}, noise="normal")
    advised = {"rate": Uniform(0.0, 3.0), "noise": HalfNormal(1.0)}
    assert mtsinfer.fit_likelihood(decay, advised, noise="normal", budget=100, options=QUICK).names == [
        "rate",
        "noise",
    ]


def test_the_neural_mle_with_a_known_noise_is_least_squares(measured):
    options = {"effort": 0.3, "rounds": 4}
    estimate = mtsinfer.fit_mle(
        decay, measured, {"rate": (0, 3)}, method="neural", noise="normal", budget=400, options=options
    )
    best = GRID[heights(GRID, measured).argmax()]
    assert estimate.names == ["rate", "noise"]
    assert ((estimate.theta - best) / estimate.stderr).abs().max() < 0.2


def located(theta):
    return theta + torch.randn(len(theta), 2)


@pytest.fixture(scope="module")
def learned():
    return mtsinfer.fit_likelihood(located, Normal(0, 1), budget=3000, options=QUICK)


@pytest.mark.parametrize(("shift", "factor", "what"), [(0.5, 1.0, "level"), (0.0, 1.6, "spread")])
def test_a_likelihood_of_another_simulator_is_refused(learned, shift, factor, what):
    def other(theta):
        return theta + shift + factor * torch.randn(len(theta), 2)

    with pytest.raises(mtsinfer.InputError, match=f"differ in their {what}"):
        mtsinfer.fit_posterior(
            other, Normal(0, 1), [[0.3, 0.5]], likelihood=learned, budget=1000, options={**QUICK, "rounds": 2}
        )


@pytest.mark.slow
def test_a_likelihood_keeps_its_coverage_check_with_gaps(learned):
    posterior = learned.posterior([[0.3, math.nan]], missing="ignore")
    assert posterior.diagnostics["coverage"].verdict == "pass"
    assert float(posterior.mean) == pytest.approx(0.15, abs=0.1)


def test_the_evidence_of_a_fit_with_idle_outputs_is_that_of_all_the_data():
    def simulate(theta):
        return torch.randn(len(theta), 20) + theta * (torch.arange(20) == 0)

    observed = torch.linspace(1, -1, 20)
    posterior = mtsinfer.fit_posterior(
        simulate, Normal(0, 1), observed[None], budget=2000, options={**QUICK, "rounds": 2}
    )
    exact = Normal(0, 2**0.5).log_prob(observed[0]) + Normal(0, 1).log_prob(observed[1:]).sum()
    assert any("left out" in note for note in posterior.record.notes)
    assert posterior.log_evidence == pytest.approx(float(exact), abs=3 * posterior.log_evidence_error)
    assert posterior.log_evidence_error < 0.7
