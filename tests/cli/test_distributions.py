import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mtsinfer import InputError
from mtsinfer.cli.distributions import read_distribution
from mtsinfer.priors import as_prior


@pytest.mark.parametrize(
    ("text", "reference", "point"),
    [
        ("LogNormal(log(1.5), 1 / 2)", stats.lognorm(0.5, scale=1.5), [2.0]),
        ("torch.distributions.Gamma(concentration=2, rate=4)", stats.gamma(2, scale=0.25), [0.3]),
        (" Uniform(-pi, 2**3) ", stats.uniform(-math.pi, 8 + math.pi), [7.0]),
        ("scipy.stats.gamma(2, scale=3)", stats.gamma(2, scale=3), [1.0]),
        ("truncnorm(0, inf)", stats.halfnorm(), [1.0]),
        ("Dirichlet([1, 2, 3])", stats.dirichlet([1, 2, 3]), [0.2, 0.3, 0.5]),
        (
            "MultivariateNormal([0, 1], [[2, 1], [1, 2]])",
            stats.multivariate_normal([0, 1], [[2, 1], [1, 2]]),
            [0.5, 0.5],
        ),
        ("Uniform(1700000000, 1700000010)", stats.uniform(1.7e9, 10), [1.7e9 + 9]),
    ],
)
def test_the_density_is_the_one_written(text, reference, point):
    density = as_prior(read_distribution(text, "prior.a")).log_prob(torch.tensor(point, dtype=torch.float64))
    assert density.item() == pytest.approx(reference.logpdf(point).item(), abs=1e-5)


@given(st.floats(-1e9, 1e9), st.floats(1e-3, 1e6))
def test_bounds_keep_a_thousandth_of_their_distance(low, width):
    uniform = read_distribution(f"Uniform({low!r}, {low + width!r})", "prior.a")
    assert abs(uniform.low.item() - low) <= 1e-3 * width
    assert abs(uniform.high.item() - (low + width)) <= 1e-3 * width


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Unifrom(0, 1)", "Did you mean Uniform"),
        ("Uniform(1, 0)", "cannot be built"),
        ("Uniform(0)", "high"),
        ("Normal(0, 1 / 0)", "division"),
        ("Normal(0, 9**9**9)", "range"),
        ("gamma(-1)", "out of range"),
        ("3.5", "is no distribution"),
        ("Uniform(0, 1", "is no distribution"),
        ("print(1)", "neither torch.distributions nor scipy.stats"),
        ("Normal(len([1]), 1)", "not a number"),
    ],
)
def test_anything_else_is_refused_and_not_run(text, words):
    with pytest.raises(InputError, match=words):
        read_distribution(text, "prior.a")
