"""Whole fits in which another candidate than the usual one must win, against exact posteriors."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, Normal, Poisson, StudentT, Uniform

from mtsinfer import fit_posterior
from studies.benchmark import tasks
from studies.errors import measure

pytestmark = pytest.mark.slow
DAYS = torch.linspace(0, 1, 24)
# Of 300 runs, about this many lie near the posterior and are trained on.
NEAR_RUNS = 190


def weight(posterior, kind):
    return sum(each.weight for each in posterior.record.candidates if each.kind.startswith(kind))


def compared(posterior, grid, heights):
    return measure(posterior, grid[torch.multinomial(heights.softmax(0), 20_000, True)])


def outbreak(theta):
    return 60 * (-8 * (DAYS - theta).square()).exp() + 1


def few_runs(law, prior, observed, seed=0):
    return fit_posterior(
        lambda theta: law(theta).sample(), prior, observed, budget=300, options={"rounds": 4}, seed=seed
    )


def test_few_runs_of_counts_give_the_exact_posterior_and_evidence():
    grid = torch.linspace(0, 1, 4000)[:, None]
    errors = []
    for seed in range(4):
        observed = Poisson(outbreak(torch.tensor([[0.4]]))).sample()
        posterior = few_runs(lambda theta: Poisson(outbreak(theta)), Uniform(0.0, 1.0), observed, seed)
        heights = Poisson(outbreak(grid)).log_prob(observed).sum(1)
        found = compared(posterior, grid, heights)
        (counts,) = (each for each in posterior.record.candidates if each.name == "smooth_counts")
        assert counts.lead >= -3 * counts.error
        evidence = posterior.log_evidence - float(heights.exp().mean().log())
        errors.append([found["median_error"], math.log(found["spread_factor"]), evidence])
    # In posterior variances, the runs near the answer have a variance of about 3. Each day's slope is
    # learned from them, and its error meets that day's noise. So does that of its level, in the evidence.
    # The spread's error is measured and not derived: over ten seeds it was twice that of a slope.
    slope = (3 * NEAR_RUNS) ** -0.5
    days = len(DAYS)
    expected = [math.hypot(slope * days**0.5, NEAR_RUNS**-0.5), 2 * slope, (days / NEAR_RUNS) ** 0.5]
    squares = (torch.tensor(errors) / torch.tensor(expected)).square().sum(0)
    assert (squares < stats.chi2.isf(0.003, len(errors))).all()


def test_few_runs_with_outliers_give_the_exact_posterior_and_evidence():
    def law(theta):
        return StudentT(2.0, theta + theta.sin() / 2, 0.3)

    grid = torch.linspace(-3, 3, 4000)[:, None]
    heights = law(grid).log_prob(torch.tensor(0.8))[:, 0]
    draws = []
    for seed in range(3):
        posterior = few_runs(law, Uniform(-3.0, 3.0), [0.8], seed)
        assert compared(posterior, grid, heights)["median_error"] < 0.2
        assert posterior.log_evidence == pytest.approx(float(heights.exp().mean().log()), abs=0.3)
        draws.append(posterior.sample(10_000)[:, 0])
    # A few runs in the tails decide a standard deviation, so the peak and the tails are judged by their mass.
    levels = heights.softmax(0).cumsum(0)[torch.bucketize(torch.cat(draws), grid[:-1, 0])]
    for mass in (0.5, 0.95):
        inside = ((levels - 0.5).abs() < mass / 2).double().mean()
        assert inside == pytest.approx(mass, abs=3 * (mass * (1 - mass) / NEAR_RUNS) ** 0.5)


def test_counts_with_a_common_cause_are_not_taken_for_independent():
    def simulate(theta):
        return Poisson(outbreak(torch.tensor(0.4)) * Normal(theta, 0.3).sample().exp()).sample()

    observed = simulate(torch.zeros(1, 1))
    posterior = fit_posterior(simulate, Uniform(-2.0, 2.0), observed, budget=400, options={"rounds": 3})
    # The common factor leaves an sd of 0.3, where independent counts would leave 0.04.
    assert posterior.summary()["sd"].iloc[0] == pytest.approx(0.3, rel=0.25)


def test_no_mass_lies_beyond_a_hard_edge():
    def law(theta):
        return Exponential(1 / theta[:, 1:], validate_args=False)

    def simulate(theta):
        return theta[:, :1] + law(theta).sample()

    observed = simulate(torch.tensor([[0.3, 0.5]]).expand(10, -1))
    posterior = fit_posterior(simulate, {"delay": Uniform(0, 1), "wait": Uniform(0.1, 2)}, observed)
    grid = torch.cartesian_prod(torch.linspace(0, float(observed.min()), 300), torch.linspace(0.1, 2, 300))
    found = compared(posterior, grid, law(grid).log_prob(observed.T - grid[:, :1]).sum(1))
    assert (posterior.sample((10_000,))[:, 0] > observed.min()).double().mean() < 0.1
    assert found["median_error"] < 0.3
    assert found["spread_factor"] < 1.2


def test_sums_of_events_have_the_reference_posterior(reference_data):
    """A density alone leaves a median 0.4 standard deviations off."""
    task = tasks.TASKS["bernoulli_glm"]
    posterior = fit_posterior(task.simulator, task.prior, tasks.observation("bernoulli_glm", 1))
    found = measure(posterior, tasks.reference("bernoulli_glm", 1))
    assert weight(posterior, "statistics") > 0.5
    assert found["median_error"] < 0.2
    assert found["spread_factor"] < 1.1
