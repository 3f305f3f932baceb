"""Every candidate for the likelihood against the contract, and the smooth ones against true laws."""

import pytest
import torch
from torch import distributions as td

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.likelihoods.series import SeriesLikelihood
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood, laws_for
from mtsinfer.neural.likelihoods.statistics import StatisticsLikelihood
from mtsinfer.neural.state import Runs
from mtsinfer.priors import as_prior

PRIOR = as_prior(td.Uniform(torch.full((2,), -1.5), torch.full((2,), 1.5)))


def simulated(law, count):
    theta = PRIOR.sample(count).double()
    return Runs(theta, law(theta).sample())


def network(runs, data, kind=ColumnLikelihood):
    return kind.fit(MixtureFlow, PRIOR, data, runs, torch.ones(len(runs)).double(), True, len(data.values))


def smooth(name, runs):
    data = Dataset(runs.outputs[:1], [])
    form = network(runs, data).form
    assert name in laws_for(form, data, runs, len(runs))
    return SmoothLikelihood(name, form, data, runs, torch.ones(len(runs)).double())


def means(theta):
    return torch.stack([100 + theta[:, 0].sin(), theta.prod(1) / 2, theta[:, 1]], 1)


def poisson(theta):
    return td.Independent(td.Poisson((3 + theta.sin()).exp()), 1)


def binomial(theta):
    return td.Independent(td.Binomial(50, logits=theta.sin()), 1)


def yes_or_no(theta):
    return td.Independent(td.Bernoulli(logits=2 * theta), 1)


def overdispersed(theta):
    return td.Independent(td.NegativeBinomial(8, logits=1 + theta.sin()), 1)


def steered_spread(theta):
    return td.Independent(td.Normal(means(theta), (theta[:, :1] / 2).exp()), 1)


def outlying_runs(theta):
    scales = torch.tensor([[0.1], [1.0]]).double()
    parts = td.Independent(td.Normal(means(theta)[:, None], scales), 1)
    return td.MixtureSameFamily(td.Categorical(torch.tensor([0.7, 0.3]).expand(len(theta), 2)), parts)


def outlying_values(theta):
    return td.Independent(td.Laplace(means(theta), 1.0), 1)


def random_effect(theta):
    shared = theta[:, :1, None].exp() * torch.ones(3, 3)
    return td.MultivariateNormal(means(theta), shared + torch.eye(3))


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("counts", poisson),
        ("counts", binomial),
        ("counts", yes_or_no),
        ("counts", overdispersed),
        ("normal", steered_spread),
        ("normal", outlying_runs),
        ("normal", outlying_values),
        ("correlated", random_effect),
    ],
)
def test_a_smooth_model_finds_the_true_density_with_its_constant(name, law):
    model = smooth(name, simulated(law, 2000))
    new = simulated(law, 4000)
    losses = law(new.theta).log_prob(new.outputs) - model.log_probs(new, new.theta[:, None])[:, 0]
    chance = 4 * float(losses.std()) / len(losses) ** 0.5
    # Up to 120 fitted numbers cost 120 / (2 · 2,000) nats.
    assert -chance < losses.mean() < 0.03 + chance


def test_rounded_values_get_their_probabilities():
    def runs(count):
        theta = PRIOR.sample(count).double()
        return Runs(theta, (theta[:, :1] + 0.4 * torch.randn(count, 1)).round() - 3)

    model = smooth("normal", runs(2000))
    new = runs(4000)
    law = td.Normal(new.theta[:, :1] - 3, 0.4)
    exact = (law.cdf(new.outputs + 0.5) - law.cdf(new.outputs - 0.5)).log()
    losses = exact - model.log_probs(new, new.theta[:, None])
    chance = 4 * float(losses.std()) / len(losses) ** 0.5
    assert -chance < losses.mean() < 0.03 + chance


@pytest.mark.parametrize("kind", ["columns", "series", "counts", "normal", "statistics", "series statistics"])
def test_both_methods_give_one_density_with_gaps_and_conditions(kind):
    theta = PRIOR.sample(400).double()
    context = torch.randn(400, 1).double()
    rates = (2 + theta[:, :1] + 0.3 * context + theta[:, 1:] * torch.linspace(0, 1, 16)).exp()
    runs = Runs(theta, td.Poisson(rates).sample(), context)
    values = runs.outputs[:2].clone()
    values[0, 3] = values[1, 7] = torch.nan
    data = Dataset(values, [], context[:2])
    model = network(runs, data, SeriesLikelihood if "series" in kind else ColumnLikelihood)
    if "statistics" in kind:
        model = StatisticsLikelihood(model.form, data, runs, torch.ones(400).double())
    elif kind in ("counts", "normal"):
        model = SmoothLikelihood(kind, model.form, data, runs, torch.ones(400).double())
    points = theta[:5].clone().requires_grad_()
    found = model.log_likelihood(points)
    by_run = model.log_probs(runs[:2], theta[:5].expand(2, -1, -1))
    torch.testing.assert_close(found, by_run.sum(0), rtol=1e-4, atol=1e-2)
    assert torch.autograd.grad(found.sum(), points)[0].abs().min() > 0


def test_untrained_statistics_are_the_likelihood_of_a_linear_model():
    theta = 0.4 * torch.randn(4000, 2).clamp(-3.7, 3.7).double()
    runs = Runs(theta, theta + 0.5 * torch.randn_like(theta))
    data = Dataset(torch.tensor([[0.2, -0.3]]).double(), [])
    model = StatisticsLikelihood(network(runs, data).form, data, runs, torch.ones(4000).double())
    errors = model.log_likelihood(theta) + (data.values - theta).square().sum(1) / 0.5
    # Five coefficients from 4,000 runs are off by about √(5 / 4,000) times their effect of 1.3 nats.
    assert errors.std() < 0.12
