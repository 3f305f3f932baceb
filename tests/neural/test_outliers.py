"""The model of smooth means plus noise with outliers, against the laws that made the runs."""

import pytest
import torch
from mtsinfer.neural.outliers import OutlierModel
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal, StudentT, Uniform

from mtsinfer import fit_posterior
from mtsinfer.neural.coding.screening import spread_is_steered
from mtsinfer.neural.state import Runs
from studies.errors import measure

SHAPE = torch.tensor([[1.0, 0.6], [0.6, 2.0]]).double()
NOISE = MixtureSameFamily(
    Categorical(torch.tensor([0.8, 0.2]).double()),
    MultivariateNormal(torch.zeros(2).double(), torch.stack([0.01 * SHAPE, SHAPE])),
)


def means(theta):
    return torch.stack([100 + theta[:, 0].sin(), theta.prod(1) / 2], 1)


def runs(count):
    theta = 3 * torch.rand(count, 2).double() - 1.5
    return theta, means(theta) + NOISE.sample((count,))


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return OutlierModel.fit(*runs(1500))


def test_the_density_is_the_true_one_with_its_constant(model):
    theta, outputs = runs(4000)
    losses = NOISE.log_prob(outputs - means(theta)) - model.log_prob(theta, outputs)
    # About 50 fitted numbers cost 50 / (2 · 1,500) nats.
    assert -0.01 < losses.mean() < 0.04


def test_new_runs_become_standard_normal(model):
    noise = model.to_noise(*runs(4000))
    assert noise.mean(0).abs().max() < 0.1
    torch.testing.assert_close(noise.T.cov(), torch.eye(2).double(), atol=0.12, rtol=0)


@pytest.mark.parametrize(("effect", "found"), [(0.0, False), (0.3, True)])
def test_an_effect_of_theta_on_the_spread_is_found(effect, found):
    theta = torch.randn(300, 2).double()
    noise = torch.randn(300, 1).double() * (effect * theta[:, 1:]).exp()
    assert spread_is_steered(noise, Runs(theta, noise)) == found


def fit(law, observed, prior):
    return fit_posterior(
        lambda theta: law(theta).sample(), prior, observed, budget=300, seed=0, options={"rounds": 3}
    )


@pytest.mark.slow
def test_few_runs_give_the_exact_posterior_and_evidence():
    def law(theta):
        return StudentT(2.0, theta + theta.sin() / 2, 0.3)

    posterior, grid = fit(law, [0.8], Uniform(-3.0, 3.0)), torch.linspace(-3, 3, 4000)[:, None]
    heights = law(grid).log_prob(torch.tensor(0.8))[:, 0]
    found = measure(posterior, grid[torch.multinomial(heights.softmax(0), 20_000, True)])
    assert "outliers" in posterior.record.notes[-1]
    assert found["median_error"] < 0.2
    assert found["spread_factor"] < 1.3
    assert posterior.log_evidence == pytest.approx(float(heights.exp().mean().log()), abs=0.3)


@pytest.mark.slow
def test_noise_whose_size_is_a_parameter_stays_with_the_network():
    prior = Normal(torch.zeros(2), 1.0)
    posterior = fit(lambda theta: Normal(theta[:, :1], theta[:, 1:].exp()), [0.5], prior)
    assert not any("simpler model" in note for note in posterior.record.notes)
