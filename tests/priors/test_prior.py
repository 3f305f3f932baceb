import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats as st
import torch
from hypothesis import given
from hypothesis import strategies as hs
from torch import distributions as td

from mtsinfer.errors import InputError
from mtsinfer.priors import as_prior
from mtsinfer.seeding import seeded

INF = math.inf


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


def mixture(components):
    return td.MixtureSameFamily(td.Categorical(torch.tensor([0.25, 0.75])), components)


SCALARS = {
    "normal": (td.Normal(1.0, 2.0), st.norm(1, 2)),
    "integer bounds": (td.Uniform(0, 15), st.uniform(0, 15)),
    "gamma": (td.Gamma(3.0, 2.0), st.gamma(3, scale=0.5)),
    "beta": (td.Beta(2.0, 5.0), st.beta(2, 5)),
    "log-normal": (td.LogNormal(0.0, 0.5), st.lognorm(0.5)),
    "half-normal": (td.HalfNormal(2.0), st.halfnorm(scale=2)),
    "half-Cauchy": (td.HalfCauchy(2.0), st.halfcauchy(scale=2)),
    "Pareto": (td.Pareto(2.0, 3.0), st.pareto(3, scale=2)),
    "Gumbel": (td.Gumbel(0.0, 1.0), st.gumbel_r()),
    "Weibull": (td.Weibull(2.0, 1.5), st.weibull_min(1.5, scale=2)),
    "Student": (td.StudentT(3.0), st.t(3)),
    "log-uniform": (transformed(td.Uniform(0.0, 2.0), td.ExpTransform()), st.loguniform(1, math.e**2)),
    "inverse transform": (transformed(td.Exponential(1.0), td.ExpTransform().inv), st.gumbel_l()),
    "mirrored": (transformed(td.Exponential(1.0), td.AffineTransform(3.0, -1.0)), st.weibull_max(1, loc=3)),
    "scipy": (st.truncnorm(-1, 2), st.truncnorm(-1, 2)),
    "scipy's newer kind": (st.Uniform(a=1.0, b=4.0), st.uniform(1, 3)),
}


@pytest.mark.parametrize("name", SCALARS)
def test_a_scalar_prior_has_scipys_support_density_and_draws(name):
    source, reference = SCALARS[name]
    prior = as_prior(source)
    draws = prior.sample(2000)
    assert (draws.shape, draws.dtype) == ((2000, 1), torch.float64)
    assert [prior.support.lower.item(), prior.support.upper.item()] == pytest.approx(reference.support())
    assert st.kstest(draws[:, 0], reference.cdf).pvalue > 1e-4
    points = torch.cat([draws[:50], torch.tensor([[-3.0], [0.5], [20.0]])])
    np.testing.assert_allclose(prior.log_prob(points), reference.logpdf(points[:, 0]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("source", "lower", "upper"),
    [
        (td.Uniform(torch.zeros(2), torch.tensor([1.0, 2.0])), [0, 0], [1, 2]),
        (td.Independent(td.Gamma(torch.ones(2), 1.0), 1), [0, 0], [INF, INF]),
        (td.Normal(torch.zeros(2, 2), 1.0), [-INF] * 4, [INF] * 4),
        (td.MultivariateNormal(torch.zeros(2), torch.eye(2)), [-INF] * 2, [INF] * 2),
        (mixture(td.Uniform(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))), [0], [3]),
        (td.VonMises(0.0, 1.0), [-math.pi], [math.pi]),
        (td.Dirichlet(torch.ones(3)), [0] * 3, [1] * 3),
        (st.uniform([0, 1], [1, 2]), [0, 1], [1, 3]),
        (st.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), [-INF] * 2, [INF] * 2),
        ([td.Beta(2.0, 2.0), st.expon()], [0, 0], [1, INF]),
    ],
)
def test_joint_priors_are_flat_vectors(source, lower, upper):
    prior = as_prior(source)
    assert (prior.support.lower.tolist(), prior.support.upper.tolist()) == (lower, upper)
    density = prior.log_prob(prior.sample(6).reshape(2, 3, prior.dim))
    assert density.shape == (2, 3)
    assert density.isfinite().all()


def test_the_gradient_of_a_scipy_prior_is_the_closed_form_and_zero_outside():
    theta = torch.tensor([[1e-4, 0.3], [2.0, -1.0], [-1.0, 0.0]], dtype=torch.float64, requires_grad=True)
    density = as_prior({"a": st.gamma(3), "b": td.Normal(0.0, 1.0)}).log_prob(theta)
    (gradient,) = torch.autograd.grad(density.sum(), theta)
    assert density[2] == -INF
    np.testing.assert_allclose(gradient, [[2 / 1e-4 - 1, -0.3], [0, 1], [0, 0]], rtol=1e-6, atol=1e-8)


def test_names_follow_the_simulator():
    named = {"b": td.Uniform(5.0, 6.0), "a": td.Uniform(0.0, 1.0)}
    prior = as_prior(named, names=["a", "b"])
    assert (prior.names, prior.support.lower.tolist()) == (["a", "b"], [0, 5])
    assert as_prior(named).names == ["b", "a"]
    assert as_prior(td.Normal(torch.zeros(2), 1.0), ["u", "v"]).names == ["u", "v"]
    assert as_prior({"w": td.Normal(torch.zeros(2), 1.0)}).names == ["w_1", "w_2"]
    with pytest.raises(InputError, match="Use the simulator's names"):
        as_prior(named, names=["a", "c"])
    with pytest.raises(InputError, match="has 2 parameters, but the simulator takes 1"):
        as_prior(named, names=["a"])


def test_precision_is_raised_where_float32_would_round():
    assert as_prior(td.Normal(0.0, 1.0)).dtype == torch.float32
    assert as_prior(td.Normal(torch.tensor(0.0).double(), 1.0)).dtype == torch.float64
    timestamps = as_prior(td.Normal(1.7e9, 10.0))
    assert timestamps.dtype == torch.float64
    assert len(timestamps.sample(100).unique()) == 100


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (st.poisson(3, loc=0.5), "off the whole numbers"),
        ({"a": (0, 1)}, "no distribution"),
        (td.Normal, "no distribution"),
        (st.gamma, "cannot be used"),
        (st.uniform(1, -1), "invalid arguments"),
        ({}, "empty"),
        (td.LKJCholesky(2), "neither a box nor one simplex"),
        ({"w": td.Dirichlet(torch.ones(2)), "a": td.Normal(0.0, 1.0)}, "stand alone"),
    ],
)
def test_unusable_priors_are_refused(source, message):
    with pytest.raises(InputError, match=message):
        as_prior(source)


def test_neither_the_random_state_nor_the_distribution_is_changed():
    source, state = td.Uniform(0.0, 1.0), torch.get_rng_state()
    as_prior({"a": source, "b": st.norm()}).fingerprint()
    assert torch.equal(state, torch.get_rng_state())
    assert source.low.dtype == torch.float32


@given(hs.floats(-1e6, 1e6), hs.floats(1e-3, 1e3))
def test_the_fingerprint_follows_the_arguments(start, width):
    first, again, wider = (as_prior(st.uniform(start, width * factor)) for factor in (1, 1, 1.1))
    assert first.fingerprint() == again.fingerprint() != wider.fingerprint()
    with seeded(1):
        assert first.support.contains(first.sample(20)).all()


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process():
    code = "import torch; from mtsinfer.priors import as_prior as p; "
    code += "print(p(torch.distributions.Gamma(2.0, 1.0)).fingerprint())"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == as_prior(td.Gamma(2.0, 1.0)).fingerprint()
