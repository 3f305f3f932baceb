"""Whole fits by the default method, each against a posterior that is known exactly."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import (
    Cauchy,
    Dirichlet,
    Independent,
    LogNormal,
    Multinomial,
    Normal,
    Uniform,
)

import mtsinfer
from mtsinfer.simulators import GaussianLocation, Influenza

GRID = np.linspace(-6, 6, 6001)
NORMAL = Normal(0.0, 1.0)
# The least effort at which every candidate and every check still takes part.
BRIEF = {"rounds": 2, "effort": 0.5}


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, axis=0, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))


def under_normal_prior(log_likelihood):
    return moments(GRID, stats.norm.logpdf(GRID) + log_likelihood)


def assert_close(posterior, exact, mean_within=0.3, sd_within=0.3):
    table, (mean, sd) = posterior.summary(), exact
    assert np.abs((table["mean"] - mean) / sd).max() < mean_within
    assert np.abs(table["sd"] / sd - 1).max() < sd_within


def noisy(theta):
    return theta + torch.randn_like(theta)


def fit(*arguments, **keywords):
    return mtsinfer.fit_posterior(*arguments, options=BRIEF, **keywords)


def test_gaussian_location():
    observed = 1 + torch.randn(10)
    posterior = mtsinfer.fit_posterior(GaussianLocation(), NORMAL, observed)
    assert_close(posterior, (float(observed.sum()) / 11, 11**-0.5), mean_within=0.15, sd_within=0.1)
    assert posterior.diagnostics.ok


@pytest.mark.slow
def test_failed_runs_count_against_their_parameters():
    def simulator(theta):
        return noisy(theta).where(torch.rand_like(theta) < torch.sigmoid(-3 * theta), torch.nan)

    observed = np.array([0.9, 0.2, 1.4])
    likelihood = stats.norm.logpdf(observed[:, None], GRID).sum(0)
    exact = under_normal_prior(likelihood - 3 * np.logaddexp(0, 3 * GRID))
    assert abs(under_normal_prior(likelihood)[0] - exact[0]) > 2 * exact[1]
    posterior = fit(simulator, NORMAL, observed, budget=5000)
    assert_close(posterior, exact)
    assert posterior.record.failures["nan"] > 500


@pytest.mark.slow
def test_counts_that_are_mostly_zero_and_one():
    observed = np.array([0, 0, 1, 0, 0, 0, 1, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0])
    posterior = fit(lambda theta: torch.poisson((theta - 1).exp()), NORMAL, observed)
    assert_close(
        posterior, under_normal_prior(stats.poisson.logpmf(observed[:, None], np.exp(GRID - 1)).sum(0))
    )


@pytest.mark.slow
class TestAwkwardOutputs:
    def test_a_constant_column_and_one_that_repeats_the_others(self):
        def simulator(theta):
            first, second = noisy(theta), noisy(theta)
            return torch.cat([torch.full_like(theta, 7.0), first, second, first + second], -1)

        posterior = fit(simulator, NORMAL, [7.0, 0.5, 1.25, 1.75], budget=3000)
        assert_close(posterior, (1.75 / 3, 3**-0.5))

    def test_heavy_tails(self):
        observed = np.array([0.3, 1.9, -40.0, 0.8, 1.1, 2500.0, 0.2])
        posterior = fit(lambda theta: Cauchy(theta, 1.0).sample(), NORMAL, observed)
        assert_close(posterior, under_normal_prior(stats.cauchy.logpdf(observed[:, None], GRID).sum(0)))

    def test_rare_huge_values(self):
        def simulator(theta):
            theta = theta.expand(-1, 3)
            return noisy(theta).where(torch.rand_like(theta) > 0.01, 1e12 * torch.randn_like(theta))

        assert_close(fit(simulator, NORMAL, [0.4, 1.3, 0.9], budget=3000), (2.6 / 4, 0.5))

    def test_columns_from_a_millionth_to_a_million(self):
        scales = torch.tensor([1e-6, 1.0, 1e6])
        prior, observed = Normal(torch.zeros(3), 1.0), torch.tensor([1.0, -0.5, 1.5])
        posterior = fit(lambda theta: scales * noisy(theta), prior, scales * observed, budget=3000)
        assert_close(posterior, (observed.numpy() / 2, 0.5**0.5))

    def test_timestamps(self):
        observed = np.array([0.4, 1.3, 0.9])
        posterior = fit(
            lambda theta: 1.7e9 + 0.01 * noisy(theta).double(), NORMAL, 1.7e9 + 0.01 * observed, budget=3000
        )
        assert_close(posterior, (2.6 / 4, 0.5))

    def test_values_over_many_decades(self):
        observed = np.array([-2.0, 3.0, 1.5, 0.5])
        posterior = fit(lambda theta: (3 * noisy(theta)).exp(), NORMAL, np.exp(3 * observed))
        assert_close(posterior, (3 / 5, 5**-0.5))

    def test_exact_zeros_among_continuous_values(self):
        observed = np.array([0.0, 0.0, 0.7, 0.0, 1.6, 0.0, 0.0, 0.2])
        posterior = fit(lambda theta: noisy(theta).relu(), NORMAL, observed)
        exact = np.where(
            observed[:, None] > 0, stats.norm.logpdf(observed[:, None], GRID), stats.norm.logcdf(-GRID)
        )
        assert_close(posterior, under_normal_prior(exact.sum(0)))

    def test_a_simulator_that_raises_past_a_boundary(self):
        def simulator(theta):
            if theta[0] > 0.5:
                raise RuntimeError("diverged")
            return np.random.normal(theta)

        posterior = fit(simulator, NORMAL, [1.5], batched=False, budget=3000)
        assert_close(
            posterior, under_normal_prior(np.where(GRID > 0.5, -np.inf, stats.norm.logpdf(1.5, GRID)))
        )
        assert set(posterior.record.failures) == {"exception"}

    def test_500_observations(self):
        observed = np.random.default_rng(0).gamma(3.0, 0.5, 500)
        prior = {"shape": Uniform(0.5, 10.0), "scale": Uniform(0.05, 3.0)}
        posterior = mtsinfer.fit_posterior(
            lambda theta: np.random.gamma(theta[:, 0], theta[:, 1]), prior, observed, budget=100_000
        )
        grid = np.stack(np.meshgrid(np.linspace(2, 4.5, 150), np.linspace(0.3, 0.8, 150)), -1).reshape(-1, 2)
        assert_close(
            posterior, moments(grid, stats.gamma.logpdf(observed, grid[:, :1], scale=grid[:, 1:]).sum(1))
        )


@pytest.mark.slow
def test_shares_on_the_simplex():
    counts = torch.tensor([12.0, 3.0, 5.0])
    posterior = fit(
        lambda theta: Multinomial(20, theta).sample(), Dirichlet(torch.ones(3)), counts, budget=5000
    )
    exact = Dirichlet(1 + counts)
    assert_close(posterior, (exact.mean.numpy(), exact.stddev.numpy()))


@pytest.mark.slow
def test_a_prior_a_thousand_times_too_wide():
    observed = torch.tensor([123.0, -456.0])
    posterior = mtsinfer.fit_posterior(
        noisy, Uniform(torch.full((2,), -2000.0), 2000.0), observed, budget=3000
    )
    assert_close(posterior, (observed.numpy(), 1.0))


@pytest.mark.slow
def test_a_posterior_as_the_next_prior():
    observed = 1 + torch.randn(8)
    hurried = {"budget": 3000, "options": {"rounds": 2, "effort": 0.1}}
    first = mtsinfer.fit_posterior(GaussianLocation(), NORMAL, observed[:4], **hurried)
    second = mtsinfer.fit_posterior(GaussianLocation(), first, observed[4:], **hurried)
    assert_close(second, (float(observed.sum()) / 9, 1 / 3))


@pytest.mark.slow
def test_the_printed_method():
    observed = 1 + torch.randn(10)
    posterior = mtsinfer.fit_posterior(GaussianLocation(), NORMAL, observed, method="neural_paper")
    assert_close(posterior, (float(observed.sum()) / 11, 11**-0.5), mean_within=0.5)
    rates = posterior.record.traces["slow/rate"]
    assert torch.allclose(rates[:, 1], 1e-3 * 0.996 ** (rates[:, 0] - 1))


@pytest.mark.slow
def test_influenza_at_the_experiments_budget():
    in_bed = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
    centers, spreads = np.log([1.5, 0.5, 10.0]), np.array([0.5, 0.5, 1.0])
    axes = np.meshgrid(np.linspace(1.4, 2.2, 50), np.linspace(0.35, 0.75, 50), indexing="ij")
    contact, recovery = (axis.ravel() for axis in axes)

    def slope(_, state):
        susceptible, infected = state.reshape(2, -1)
        infections = contact * susceptible * infected / 763
        return np.concatenate([-infections, infections - recovery * infected])

    start = np.repeat([762.0, 1.0], len(contact))
    means = integrate.solve_ivp(slope, (0, 14), start, t_eval=np.arange(1, 15), rtol=1e-8).y[len(contact) :]
    points, log_density = [], []
    for dispersion in np.geomspace(1, 200, 60):
        points.append(np.stack([contact, recovery, np.full_like(contact, dispersion)], -1))
        log_prior = stats.lognorm.logpdf(points[-1], spreads, scale=np.exp(centers)).sum(1) + math.log(
            dispersion
        )
        log_density.append(
            log_prior + stats.nbinom.logpmf(in_bed, dispersion, dispersion / (dispersion + means)).sum(1)
        )
    prior = Independent(LogNormal(torch.tensor(centers).float(), torch.tensor(spreads).float()), 1)
    posterior = mtsinfer.fit_posterior(Influenza(), prior, in_bed, budget=40_000)
    assert_close(posterior, moments(np.concatenate(points), np.concatenate(log_density)))
