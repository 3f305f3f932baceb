"""Priors as people state them. Each is checked against what its statement means."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as hs
from scipy import stats
from torch import distributions as td

from mtsinfer import InputError
from mtsinfer.priors import as_prior
from mtsinfer.sampling.stored_prior import StoredPrior

COUNT = 20_000


@pytest.mark.parametrize(
    ("source", "chances"),
    [
        (stats.randint(1, 4), {1: 1 / 3, 3: 1 / 3, 4: 0, 1.5: 0}),
        (stats.poisson(3), {0: math.exp(-3), 2: 4.5 * math.exp(-3), -1: 0}),
        (stats.Binomial(n=2, p=0.5), {1: 0.5, 3: 0}),
        (stats.rv_discrete(values=([0.1, 7], [0.25, 0.75])), {0.1: 0.25, 7: 0.75, 3: 0}),
        (td.Bernoulli(0.2), {0: 0.8, 1: 0.2}),
        (td.Categorical(torch.tensor([0.5, 0.0, 0.5])), {0: 0.5, 1: 0, 2: 0.5}),
        (range(2, 10, 2), {2: 0.25, 3: 0}),
        ({0.5, 1, 4}, {0.5: 1 / 3, 2: 0}),
        (["fifo", "lifo"], {0: 0.5, 1: 0.5}),
        ({"fifo": 0.9, "lifo": 0.1}, {0: 0.9, 1: 0.1}),
    ],
)
def test_a_discrete_parameter_has_its_probabilities(source, chances):
    prior = as_prior({"k": source})
    draws = prior.sample(COUNT)
    for value, chance in chances.items():
        assert prior.log_prob(torch.tensor([value]).double()).exp().item() == pytest.approx(chance, abs=1e-6)
        assert (draws == value).double().mean().item() == pytest.approx(chance, abs=4 * (0.25 / COUNT) ** 0.5)


@given(
    hs.floats(-1e4, 1e4),
    hs.integers(-20, 20),
    hs.sets(hs.floats(-100, 100, width=16), min_size=2, max_size=5),
)
def test_constants_and_discrete_values_survive_the_way_through_free_coordinates(constant, low, values):
    prior = as_prior({"c": constant, "n": stats.randint(low, low + 5), "x": td.Gamma(2.0, 1.0), "v": values})
    theta, support = prior.sample(50), prior.support
    assert support.free_dim == 3
    assert torch.allclose(support.constrain(support.scatter(theta))[0], theta)
    assert support.contains(support.round_inside(theta, torch.float32).double()).all()


@pytest.mark.parametrize("law", [lambda slow: td.Uniform(0, slow), lambda slow: stats.uniform(0, slow)])
def test_a_prior_that_depends_on_an_earlier_parameter(law):
    prior = as_prior({"slow": td.Uniform(0.0, 10.0), "fast": law}, names=["fast", "slow"])
    fast, slow = prior.sample(COUNT).T
    assert stats.kstest(fast / slow, "uniform").pvalue > 1e-3
    assert prior.log_prob(torch.tensor([[1.0, 4], [5, 4], [1, -4]])).exp().tolist() == pytest.approx(
        [1 / 40, 0, 0]
    )


@pytest.mark.parametrize(
    "constraint", [lambda theta: theta[:, 0] + theta[:, 1] < 1, lambda b, a: np.add(a, b) < 1]
)
def test_a_constraint_cuts_the_prior_and_leaves_it_normalized(constraint):
    prior = as_prior({"a": td.Uniform(0.0, 1.0), "b": td.Uniform(0.0, 1.0)}, constraint=constraint)
    assert prior.sample(COUNT).sum(-1).max() < 1
    assert prior.log_prob(torch.tensor([[0.2, 0.3], [0.8, 0.3]])).exp().tolist() == pytest.approx(
        [2, 0], rel=0.02
    )


def test_a_table_of_draws_keeps_its_names_its_signs_and_its_law():
    rate, shift = td.Gamma(3.0, 1.0).sample((4000,)), torch.randn(4000)
    prior = as_prior(pd.DataFrame({"level": rate + shift, "rate": rate}), names=["rate", "level"])
    assert (prior.names, prior.support.lower.tolist()) == (["rate", "level"], [0, -math.inf])
    draws = prior.sample(4000)
    exact = td.Gamma(3.0, 1.0).log_prob(draws[:, 0]) + td.Normal(draws[:, 0], 1.0).log_prob(draws[:, 1])
    assert abs(float((prior.log_prob(draws) - exact).mean())) < 0.05


class Triangle:
    """Uniform below the diagonal of the unit square, in NumPy, with a density that is not normalized."""

    def sample(self, count):
        return np.sort(np.random.rand(count + 0, 2))

    def log_prob(self, theta):
        theta = np.asarray(theta)
        return np.where((theta[:, 0] >= 0) & (theta[:, 0] <= theta[:, 1]) & (theta[:, 1] <= 1), 0.0, -np.inf)


def test_any_object_with_sample_and_log_prob():
    prior = as_prior(Triangle())
    assert (prior.support.lower[0].item(), prior.support.upper[1].item()) == pytest.approx((0, 1))
    assert prior.log_prob(torch.tensor([[0.2, 0.7], [0.7, 0.2]])).exp().tolist() == pytest.approx(
        [2, 0], rel=0.05
    )


class Improper(Triangle):
    def log_prob(self, theta):
        return 40 * np.asarray(theta)[:, 0]


UNIT = td.Uniform(0.0, 1.0)


@pytest.mark.parametrize(
    ("prior", "constraint", "message"),
    [
        ({"a": 1.0}, None, "All the parameters are constants"),
        ({"a": UNIT, "b": math.nan}, None, "finite number"),
        ({"a": [1, 2, 4]}, None, "give a set"),
        ({"a": {"x": 0.5, "y": 0.2}}, None, "add up to 1"),
        ({"a": lambda b: td.Normal(b, 1), "b": UNIT}, None, "come before it"),
        ({"a": UNIT, "b": lambda a: 2 * a}, None, "inside the simulator"),
        ({"a": td.Normal(0.0, 1.0), "b": lambda a: td.Normal(0, a)}, None, "fails on draws of a"),
        ({"a": td.Uniform(0.0, math.inf)}, None, "infinite"),
        (np.zeros((10, 2)), None, "at least 100 draws"),
        (Improper(), None, "describes another, or an improper one"),
        ({"a": UNIT, "b": UNIT}, lambda a, b: a == b, "Only 0 of"),
        ({"a": UNIT, "b": UNIT}, lambda a, b: a - b, "true or false for each"),
        ({"a": UNIT, "b": UNIT}, lambda theta: theta[0] < theta[1], "true or false for each"),
        ({"a": UNIT, "b": UNIT}, lambda a, c: a < c, "The constraint takes c"),
    ],
)
def test_a_bad_prior_is_refused_with_its_cause(prior, constraint, message):
    with pytest.raises(InputError, match=message):
        as_prior(prior, constraint=constraint)


@pytest.mark.parametrize(
    "source",
    [
        {
            "a": td.HalfCauchy(2.0),
            "b": stats.beta(0.5, 3),
            "c": 4.0,
            "d": stats.poisson(5),
            "e": td.Cauchy(0.0, 1.0),
        },
        td.MultivariateNormal(torch.tensor([1.0, -2]), torch.tensor([[1.0, 0.8], [0.8, 2]])),
    ],
)
def test_a_stored_prior_has_the_same_density(source):
    prior = as_prior(source)
    stored, draws = StoredPrior.of(prior), prior.sample(1000)
    assert stored.tables is not None
    assert (stored.prior().log_prob(draws) - prior.log_prob(draws)).abs().max() < 0.01


def test_scipys_newer_distributions_and_covariances():
    prior = as_prior({"m": stats.norm(), "x": lambda m: stats.Normal(mu=m, sigma=2)})
    exact = stats.norm.logpdf(0.5) + stats.norm.logpdf(1.5, 0.5, 2)
    assert prior.log_prob(torch.tensor([0.5, 1.5])).item() == pytest.approx(exact)
    assert prior.sample(4000)[:, 1].var().item() == pytest.approx(5, abs=0.4)
    joint = stats.multivariate_normal([0, 1], stats.Covariance.from_diagonal([1, 4]))
    assert as_prior(joint).log_prob(torch.tensor([0.5, 1.5])).item() == pytest.approx(
        joint.logpdf([0.5, 1.5])
    )
