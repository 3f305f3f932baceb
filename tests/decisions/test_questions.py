"""Limits, lists of alternatives and the value of information, against closed forms."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal

from mtsinfer.decisions import optimize
from mtsinfer.decisions.surface.limits import mean_and_bounds
from studies.decisions import erlang, information
from studies.decisions.noise import IndependentNoise


def staffing(load):
    def cost(x):
        return np.c_[x[:, 0], np.random.rand(len(x)) < erlang.erlang_c(x[:, 0].numpy(), load)]

    return cost


@pytest.mark.parametrize(("load", "most", "fewest"), [(2, 10, 5), (40, 200, 50)])
def test_the_fewest_servers_are_erlangs(load, most, fewest):
    decision = optimize(staffing(load), ([1], [most]), integer=[0], limits=[0.1])
    assert (decision.x.tolist(), decision.feasible, decision.diagnostics.ok) == ([fewest], True, True)
    assert decision.limits[0].mean == pytest.approx(
        erlang.erlang_c(fewest, load), abs=4 * math.sqrt(0.09 / 30_000)
    )


@pytest.mark.slow
def test_so_are_those_of_a_simulated_queue():
    assert erlang.compare(2.0, seeds=1)["chosen"] == [5]


def test_a_continuous_decision_comes_close_to_its_limit():
    noise = IndependentNoise(0)

    def cost(x):
        return np.c_[x.sum(1), x.square().sum(1)] + noise(len(x), 2) * [1, 0.3]

    decision = optimize(cost, ([-2, -2], [2, 2]), limits=[1], budget=5000)
    assert decision.feasible
    assert decision.x.square().sum() < 1
    assert decision.x.sum() < -0.93 * math.sqrt(2)


def test_exact_limits_hold_exactly():
    decision = optimize(
        lambda x: torch.stack([(x - 1).square().sum(1), x.sum(1), x[:, 0]], 1),
        ([-2] * 3, [2] * 3),
        limits=[1.5, 0.1],
        budget=1000,
    )
    assert decision.feasible
    assert decision.x.tolist() == pytest.approx([0.1, 0.7, 0.7], abs=0.01)


@pytest.mark.parametrize(("least", "words"), [(2.0, "No decision was found"), (1.0, "cannot show")])
def test_limits_that_nothing_is_shown_to_meet(least, words):
    def cost(x):
        return x[:, 0], least + x[:, 0] ** 2 + np.random.normal()

    with pytest.warns(UserWarning, match=words):
        decision = optimize(
            lambda x: cost(x[None]), ([-3], [3]), integer=[0], limits=[1], budget=400, batched=False
        )
    assert (decision.x.tolist(), decision.feasible, decision.diagnostics.ok) == ([0], False, False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_false_claim_is_as_rare_as_stated():
    def cost(x):  # Both alternatives are just over the limit.
        return np.c_[x[:, 0], np.random.exponential(1.001, len(x))]

    question = {"alternatives": [0, 1], "limits": [1], "budget": 300, "confidence": 0.9}
    claims = [optimize(cost, seed=seed, **question).feasible for seed in range(200)]
    assert np.mean(claims) < 0.1 + 2 * math.sqrt(0.09 / 200)


@pytest.mark.parametrize("hits", [0, 3, 50])
def test_an_events_bounds_are_the_binomials(hits):
    exact = stats.binomtest(hits, 50).proportion_ci(0.9)
    assert mean_and_bounds(1.0 * (np.arange(50) < hits), 0.1, 0.05)[1:] == pytest.approx(tuple(exact))


def test_a_skewed_quantitys_upper_bound_holds():
    samples = np.random.default_rng(0).exponential(size=(2000, 100))
    misses = np.mean([mean_and_bounds(sample, 2.0, 0.05)[2] < 1 for sample in samples])
    assert misses == pytest.approx(0.05, abs=3 * math.sqrt(0.05 * 0.95 / 2000))


def test_a_list_is_compared_on_common_random_numbers():
    decision = optimize(
        lambda x: x[:, 0] + 100 * torch.randn(len(x)), alternatives=[[0.3, 5], [0.1, 5], [0.2, 5]], budget=200
    )
    assert decision.x.tolist() == [0.1, 5]
    assert decision.summary()["extra cost"].tolist() == pytest.approx([0, 0.1, 0.2])
    assert decision.summary()["chance best"].tolist() == [1, 0, 0]


def test_the_chance_of_being_best_is_the_normal_probability_of_the_gap():
    noise = IndependentNoise(1)
    decision = optimize(lambda x: 0.02 * x[:, 0].numpy() + noise(len(x)), alternatives=[0, 1], budget=2000)
    best, other = decision.alternatives
    assert 0.5 < best.chance_best < 0.99
    # The chance is a share of 4,000 draws.
    exact = stats.norm.cdf(other.extra_cost / other.stderr)
    assert best.chance_best == pytest.approx(exact, abs=4 * math.sqrt(exact * (1 - exact) / 4000))


def test_the_present_practice_is_compared_with_the_optimum():
    decision = optimize(lambda x: (x[:, 0] - 3) ** 2, ([0], [10]), alternatives=[[5]], budget=300)
    assert (decision.alternatives[-1].role, decision.alternatives[-1].extra_cost) == (
        "given",
        pytest.approx(4),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shortfall", "excess"),
    [
        # A quadratic surface is exact for these two.
        ("squared distance", 0, 0),
        ("no bearing", 0, 0),
        # It blurs a kink, so the decisions for each θ fall short. None can beat knowing θ.
        ("newsvendor", 0.1, 0),
        # The price of a limit is itself an estimate.
        ("cover under a limit", 0.1, 0.1),
    ],
)
def test_the_value_of_information(name, shortfall, excess):
    decision = information.decide(name, budget=40_000, seed=0)
    exact = information.CASES[name].exact
    assert decision.value_of_information_stderr <= 0.07 * exact + 1e-9
    reach = 3 * decision.value_of_information_stderr + 1e-9
    assert (1 - shortfall) * exact - reach <= decision.value_of_information <= (1 + excess) * exact + reach


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(1, 40), st.booleans()), min_size=1, max_size=3),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0.0, 0.4]),
    st.integers(0, 60),
)
def test_any_question_keeps_to_its_region_and_its_least_budget(sides, limited, informed, failing, spare):
    upper, whole = np.array([side[0] for side in sides]), [i for i, side in enumerate(sides) if side[1]]
    rows = []

    def cost(x, theta=None):
        x = x.numpy()
        rows.append(x)
        table = np.c_[np.sin(x).sum(1), 1 / (1 + x.sum(1))] + np.random.normal(size=(len(x), 2)) / 10
        return np.where(np.random.rand(len(x), 1) < failing, np.nan, table[:, : 1 + limited])

    budget = 40 * (len(sides) + 1) * (1 + limited) + spare
    question = {
        "integer": whole,
        "limits": [0.3] * limited,
        "posterior": Normal(0.0, 1.0) if informed else None,
    }
    decision = optimize(cost, (0 * upper, upper), budget=budget, seed=spare, **question)
    seen = np.vstack([*rows, decision.x])
    assert len(seen) - 1 == decision.spent <= budget
    assert ((seen >= 0) & (seen <= upper)).all()
    assert (seen[:, whole] % 1 == 0).all()
