"""The model of independent counts around smooth means, against the laws that made them."""

import pytest
import torch
from mtsinfer.neural.counts import CountModel
from torch.distributions import Binomial, NegativeBinomial, Normal, Poisson, Uniform

from mtsinfer import fit_posterior
from studies.errors import measure


def laws(theta):
    logs = 3 + theta[:, 0].sin() + 0.5 * theta[:, 1]
    return Poisson(logs.exp()), Binomial(50, logits=logs - 3), NegativeBinomial(8, logits=logs - 2)


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    theta = torch.randn(2000, 2).double()
    counts = torch.stack([law.sample() for law in laws(theta)], 1)
    return CountModel.fit(theta, counts, counts.amax(0), torch.ones(len(theta)).double())


def test_each_law_is_recognized(model):
    poisson, trials, failures = model.sizes.tolist()
    assert poisson > 300
    assert model.binomial[1:].tolist() == [True, False]
    # Their standard errors are about 2 and 0.4.
    assert (trials, failures) == (pytest.approx(50, abs=6), pytest.approx(8, abs=1.2))


def test_the_likelihood_is_the_true_one_with_its_constant(model):
    theta, observed = (
        0.2 * torch.randn(200, 2).double(),
        torch.tensor([[22.0, 24, 15], [17, 27, 30]]).double(),
    )
    exact = sum(law.log_prob(value) for row in observed for law, value in zip(laws(theta), row, strict=True))
    assert (model.log_likelihood(theta, observed) - exact).abs().mean() < 0.15
    by_row = sum(model.log_prob(theta, row.expand(200, -1)) for row in observed)
    torch.testing.assert_close(model.log_likelihood(theta, observed), by_row, atol=1e-5, rtol=0)


def test_new_counts_become_standard_normal(model):
    theta = torch.randn(4000, 2).double().clamp(-2, 2)
    noise = model.to_noise(theta, torch.stack([law.sample() for law in laws(theta)], 1))
    assert noise.mean(0).abs().max() < 0.1
    assert (noise.std(0) - 1).abs().max() < 0.07


DAYS = torch.linspace(0, 1, 24)


def outbreak(theta):
    return 60 * (-8 * (DAYS - theta).square()).exp() + 1


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["auto", "series"])
def test_few_runs_give_the_exact_posterior_and_evidence(likelihood):
    observed, grid = Poisson(outbreak(torch.tensor([[0.4]]))).sample(), torch.linspace(0, 1, 4000)[:, None]
    options = {"likelihood": likelihood, "rounds": 4}
    posterior = fit_posterior(
        lambda theta: Poisson(outbreak(theta)).sample(),
        Uniform(0.0, 1.0),
        observed,
        budget=300,
        options=options,
    )
    heights = Poisson(outbreak(grid)).log_prob(observed).sum(1)
    found = measure(posterior, grid[torch.multinomial(heights.softmax(0), 20_000, True)])
    assert "independent counts" in posterior.record.notes[-1]
    assert found["median_error"] < 0.4
    assert found["spread_factor"] < 1.2
    assert posterior.log_evidence == pytest.approx(float(heights.exp().mean().log()), abs=0.7)


@pytest.mark.slow
def test_counts_with_a_common_cause_stay_with_the_network():
    def simulate(theta):
        return Poisson(outbreak(theta) * Normal(torch.zeros_like(theta), 0.3).sample().exp()).sample()

    observed = simulate(torch.tensor([[0.4]]))
    posterior = fit_posterior(
        simulate, Uniform(0.0, 1.0), observed, budget=400, seed=0, options={"rounds": 3}
    )
    assert not any("simpler model" in note for note in posterior.record.notes)
