import math

import pytest
import torch
from scipy.optimize import minimize
from torch.distributions import Gamma

from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.decisions.examples import biased_quadratic, invariant_regression, sampling_rates
from mtsinfer.decisions.examples.kitchen import order_times
from mtsinfer.decisions.examples.portfolio import Portfolio
from mtsinfer.decisions.examples.slotted_queue import SlottedQueue
from mtsinfer.decisions.examples.tuning import STEPS
from mtsinfer.seeding import seeded
from mtsinfer.simulators.queues import FoodQueue
from studies.decisions import kitchen
from studies.decisions.exact import mean_cost, mean_length, optimum


def close_to_mean(samples, expected):
    return abs(samples.mean() - expected) < 4 * samples.std() / math.sqrt(len(samples))


def test_the_portfolios_closed_form_is_the_mean_of_its_runs():
    portfolio, shares = Portfolio(2), torch.tensor([0.4, 0.3, 0.3], dtype=torch.float64)
    fine, coarse = portfolio(shares.expand(200_000, -1), level=2)
    assert close_to_mean(fine, mean_cost(portfolio, shares, 2))
    assert close_to_mean(coarse, mean_cost(portfolio, shares, 1))
    assert mean_cost(portfolio, shares, 20) == pytest.approx(mean_cost(portfolio, shares), rel=1e-5)


def test_the_portfolios_optimum_is_a_numerical_one():
    portfolio = Portfolio(5)
    best = minimize(
        lambda shares: mean_cost(portfolio, torch.from_numpy(shares)),
        [1 / 6] * 6,
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-14,
    )
    assert optimum(portfolio).tolist() == pytest.approx(best.x, abs=1e-5)


def test_the_queues_matrix_product_is_the_mean_of_whole_paths():
    queue, lengths = SlottedQueue(), torch.zeros(50_000, dtype=torch.long)
    for time in range(1, 21):
        lengths = queue(lengths, time)
    assert close_to_mean(lengths.double(), mean_length(queue))


@pytest.mark.parametrize("kind", ["l_sgd", "v_mlmc", "rt_mlmc", "rr_mlmc"])
def test_the_quadratics_shortcut_agrees_with_the_recursion_step_by_step(kind):
    def oracle(level, n):
        fine = 1 + 2.0**-level + torch.randn(n, 100)
        return fine, fine + 2.0**-level * (1 + torch.randn(n, 100))

    estimator, errors = Multilevel(kind, 1, level_ratio=0.5 if kind == "v_mlmc" else 0.4), []
    for _ in range(25):
        x, budget = 5 + torch.randn(100), 200
        while (plan := estimator.plan(2 if kind == "v_mlmc" else 1)).cost <= budget:
            x, budget = x - STEPS[0] * (x - plan.estimate(oracle)), budget - plan.cost
        errors.append((x - 1).square().sum() / 2)
    plain, shortcut = torch.stack(errors).log(), biased_quadratic._errors(200, estimator, 200)[:, 0].log()
    assert abs(plain.mean() - shortcut.mean()) < 4 * shortcut.std() * math.sqrt(1 / 25 + 1 / 200)


def test_multilevel_estimators_beat_a_single_level_on_the_quadratic():
    single, *others = biased_quadratic.compare(40_000, seed=0, levels=[5, 6, 7], stopping=[0.6, 0.7])
    for row in others:
        gain = (single["error"] - row["error"]) / math.hypot(single["stderr"], row["stderr"])
        # RU-MLMC's rare high levels make it too noisy to show its lead in 30 trials.
        assert gain > (-3 if row["estimator"] == "ru_mlmc" else 3)


def test_the_regression_learns_and_refuses_the_unbiased_estimators_for_a_kinked_loss():
    rows = invariant_regression.compare(5000, seed=0, trials=2, levels=[4])
    # The loss at the start is about 100.
    assert max(row["error"] for row in rows[:3]) < 20
    assert all("refused" in row["note"] for row in rows[3:])


@pytest.mark.slow
def test_the_error_falls_with_work_as_the_theorem_says():
    rows = [row for row in sampling_rates.compare(200_000, seed=0) if row["theory"]]
    assert [row["slope"] for row in rows] == pytest.approx([row["theory"] for row in rows], abs=0.1)


@pytest.mark.slow
def test_the_kitchens_decision_agrees_with_a_grid():
    result = kitchen.compare(Gamma(torch.tensor([16.0, 2.0]), torch.tensor([4.0, 4.0])), draws=5000, seeds=2)
    assert result["largest_distance"] < 0.1
    assert result["largest_excess_cost"] < 0.002


def test_three_cooks_are_the_food_queue():
    theta = torch.tensor([[5.0, 1.0]]).expand(20_000, -1)
    with seeded(0):
        times, completions = order_times(torch.full((len(theta),), 3), theta), FoodQueue()(theta)
    gaps = times - (completions - torch.arange(1, 11) / 2)
    assert (gaps.mean(0).abs() < 4 * gaps.std(0) / len(theta) ** 0.5).all()
