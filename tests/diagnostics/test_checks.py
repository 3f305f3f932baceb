import itertools

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Cauchy, Exponential, LogNormal, Normal, Poisson, Uniform

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics import misspecification
from mtsinfer.diagnostics.identifiability import check_identifiability
from mtsinfer.diagnostics.ranks import shares_below, uniformity
from mtsinfer.diagnostics.tails import fit_pareto
from mtsinfer.priors import as_prior

NAMES = ["a", "b", "c"]
BOX = as_prior({name: Uniform(0.0, 10.0) for name in NAMES})


def check_outputs(observed, predictive, names, prior_predictive=None):
    return misspecification.check_outputs(Dataset(observed, names), predictive, None, prior_predictive)


def autoregression(count, memory):
    path = torch.randn(300, count)
    for before, now in itertools.pairwise(path):
        now.mul_((1 - memory**2) ** 0.5).add_(memory * before)
    return path.T


def check_series(observed, predictive):
    data = Dataset(observed, [f"y_{step}" for step in range(1, 301)])
    return misspecification.check_outputs(data, predictive, series=True)


def test_series_of_the_model_itself_are_seldom_flagged_even_with_gaps():
    observed = autoregression(30, 0.6).where(torch.rand(30, 300) > 0.2, torch.nan)
    flagged = sum(not check_series(row[None], autoregression(200, 0.6)).ok for row in observed)
    assert flagged <= stats.binom(30, 0.03).ppf(0.999)


def test_a_series_with_the_right_values_in_the_wrong_order():
    advice = check_series(autoregression(1, 0.6), autoregression(200, 0.0)).advice
    assert "the autocorrelation of y at lag 1" in advice


@pytest.mark.parametrize(("curved", "ok"), [(0.0, True), (0.5, False)])
def test_outputs_that_follow_their_condition_in_another_way(curved, ok):
    doses, tried = torch.randn(300, 1), torch.randn(2000, 1)
    data = Dataset(
        curved * (doses**2 - 1) + (1 - 2 * curved**2) ** 0.5 * torch.randn(300, 1), ["y"], doses, ("dose",)
    )
    check = misspecification.check_outputs(data, torch.randn(2000, 1), tried)
    assert (check.ok, "how y depends on dose" in check.advice) == (ok, not ok)


@pytest.mark.parametrize("observations", [1, 50])
@pytest.mark.parametrize(
    "source", [Normal(0.0, 1.0), Cauchy(0.0, 1.0), Poisson(0.05), LogNormal(0.0, 2.0)], ids=repr
)
def test_outputs_of_the_model_itself_are_seldom_flagged(source, observations):
    flagged = sum(
        not check_outputs(source.sample((observations, 3)), source.sample((300, 3)), NAMES).ok
        for _ in range(60)
    )
    assert flagged <= stats.binom(60, 0.03).ppf(0.999)


def test_an_output_far_away_is_named():
    check = check_outputs(torch.tensor([[0.0, 5.5, 0.5]]), torch.randn(300, 3), NAMES)
    assert not check.ok
    assert "reproduce b:" in check.advice


def test_an_output_that_only_the_prior_finds_odd():
    observed, predictive = torch.tensor([[7.0]]), 6 + torch.randn(300, 1)
    assert check_outputs(observed, predictive, ["y"]).ok
    assert not check_outputs(observed, predictive, ["y"], torch.randn(1000, 1)).ok


def test_an_odd_step_in_a_series_whose_values_are_all_ordinary():
    predictive = 10 * torch.randn(300, 1) + 0.1 * torch.randn(300, 3)
    assert check_outputs(torch.tensor([[1.0, 1.1, 1.0]]), predictive, NAMES).ok
    assert not check_outputs(torch.tensor([[1.0, 3.0, 1.0]]), predictive, NAMES).ok


def test_a_constant_that_the_observation_contradicts():
    assert check_outputs(torch.tensor([[7.0]]), torch.full((300, 1), 7.0), ["y"]).ok
    assert not check_outputs(torch.tensor([[8.0]]), torch.full((300, 1), 7.0), ["y"]).ok


@pytest.mark.parametrize("change", [lambda x: 2 * x, lambda x: 0.4 * x, lambda x: x[:, :1].expand(-1, 3)])
def test_many_observations_with_another_spread_or_dependence(change):
    assert not check_outputs(change(torch.randn(100, 3)), torch.randn(300, 3), NAMES).ok


@pytest.mark.parametrize("shape", [-0.2, 0.3, 0.9])
def test_the_pareto_fit_finds_the_shape(shape):
    excesses = stats.genpareto(shape, scale=2).rvs(4000, random_state=0)
    assert fit_pareto(excesses, 0.5) == pytest.approx((shape, 2), abs=4 * 2 * 2 / 4000**0.5)


@pytest.mark.parametrize(
    ("change", "finding"),
    [
        (lambda x: x, "inform every parameter"),
        (lambda x: torch.cat([x[:, :2], 10 * torch.rand(4000, 1)], -1), "leave c at the prior"),
        (lambda x: torch.cat([x[:, :2], 25 / x[:, :1] + 0.01 * x[:, 2:]], -1), "combination of a and c"),
        (lambda x: torch.cat([10 - Exponential(3.0).sample((4000, 1)), x[:, 1:]], -1), "mass of a piles up"),
    ],
)
def test_identifiability(change, finding):
    check = check_identifiability(change(5 + 0.5 * torch.randn(4000, 3)), BOX)
    assert finding in check.advice
    assert check.ok


def test_the_band_holds_uniform_ranks_simultaneously():
    generator = np.random.default_rng(1)
    levels, lower, upper = uniformity(generator.random((100, 2)))[1]
    shares = np.stack([shares_below(generator.random((100, 2)), levels) for _ in range(2000)])
    left = ((shares < lower[:, None]) | (shares > upper[:, None])).any((1, 2))
    assert left.mean() == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 2000) ** 0.5)


def test_ranks_under_a_posterior_half_as_wide_as_it_should_be():
    scores = np.random.default_rng(0).normal(size=(100, 2)) * [1, 2]
    sound, narrow = uniformity(stats.norm.cdf(scores))[0]
    assert narrow < 0.01 < 0.05 < sound


def test_three_spikes_in_a_wandering_series_are_named():
    def series(count):
        return 3 * torch.randn(count, 1) + 0.5 * torch.randn(count, 96).cumsum(1) + torch.randn(count, 96)

    observed = series(1)
    observed[0, [20, 47, 80]] += 10
    data = Dataset(observed, [f"y_{step}" for step in range(96)])
    assert "the sharpest spike" in misspecification.check_outputs(data, series(300), series=True).advice
