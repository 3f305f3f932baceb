"""A cost is called like any simulator: by name, with a generator, or as a program."""

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import mtsinfer
from mtsinfer.decisions import forecast, optimize, run_pilot
from mtsinfer.errors import InputError

SQUARE = {"width": (0, 4), "height": (0, 4)}


class Known:
    """A posterior with names, all of whose draws are the same."""

    names = ("rate", "shape")

    def sample(self, shape):
        return torch.tensor([3.0, 1.0]).expand(*shape, -1)

    def log_prob(self, theta):
        return torch.zeros(len(theta))


def miss(width, height, rate, shape):
    return (width - rate) ** 2 + (height - shape) ** 2


class Module(torch.nn.Module):
    def forward(self, height, width, theta):
        return miss(width, height, *theta.T)


@pytest.mark.parametrize(
    "cost",
    [
        lambda shape, height, rate, width: miss(width, height, rate, shape),
        lambda x, shape, rate: miss(*x.T, rate, shape),
        lambda height, width, theta: miss(width, height, *theta.T),
        lambda x, theta, rng: miss(*x.T, *theta.T) + 0 * rng.normal(),
        lambda x, draws, context="unused": miss(*x.T, *draws.T),
        # These two get whole arrays, although their arguments have the names of coordinates.
        lambda width, height: miss(*width.T, *height.T),
        lambda width, theta=None, **settings: miss(*width.T, *theta.T),
        Module(),
    ],
)
def test_the_decision_and_the_draws_reach_their_arguments(cost):
    decision = optimize(cost, SQUARE, posterior=Known(), budget=120)
    assert decision.x.tolist() == pytest.approx([3, 1], abs=0.01)
    assert decision.failures == {}


@pytest.mark.parametrize("question", [{"batched": False}, {"method": "pathwise"}, {"levels": 1}])
def test_names_serve_single_runs_gradients_and_levels(question):
    def cost(height, width, level=0):
        return miss(width, height, 3, 1)

    budget = 120 if "batched" in question else 1200
    assert optimize(cost, SQUARE, budget=budget, **question).x.tolist() == pytest.approx([3, 1], abs=0.05)


def test_outputs_by_name_are_matched_with_the_limits():
    def cost(*, agents):
        return {"idle": agents / 10, "wages": agents, "late": 6 / agents}

    decision = optimize(cost, {"agents": (1, 9)}, integer=[0], limits={"late": 1.7, "idle": 0.8}, budget=300)
    assert (decision.x.tolist(), decision.cost) == ([4], 4)
    assert [limit.mean for limit in decision.limits] == [1.5, 0.4]


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda width, depth: width, r"takes \(width, depth\).*by name \(width, height\)"),
        (lambda x: {"wages": x[:, 0], "late": x[:, 1]}, r"dict of \['wages', 'late'\]"),
        (lambda x: {"wages": x}, "one number for each row"),
        (lambda x: "cheap", "no array of real numbers"),
    ],
)
def test_a_cost_that_does_not_fit_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        optimize(cost, SQUARE)


def noisy(x, rng):
    return x[:, 0].numpy() + 100 * rng.normal(size=len(x))


KEPT = np.random.default_rng(0)


@pytest.mark.parametrize("cost", [noisy, lambda x: noisy(x, KEPT)], ids=["handed", "kept"])
def test_a_generator_gives_common_random_numbers_that_follow_the_seed(cost):
    decide = partial(optimize, cost, alternatives=[0.3, 0.1], budget=1000)
    first = decide(seed=1)
    assert first.summary()["extra cost"].tolist() == pytest.approx([0, 0.2])
    # The 150 runs of the interval are still independent of each other.
    assert first.stderr == pytest.approx(100 / 150**0.5, rel=4 / 300**0.5)
    with ThreadPoolExecutor(2) as pool:
        assert first.cost == decide(seed=1, executor=pool).cost != decide(seed=2).cost


@pytest.mark.slow
def test_a_kept_generator_gives_the_same_on_workers():
    decide = partial(optimize, lambda x: noisy(x[None], KEPT), alternatives=[0, 1], batched=False, budget=200)
    assert decide(workers=2).cost == decide().cost


def test_a_generator_that_wants_another_kind_of_seed_is_left_alone():
    class Triple(random.Random):
        def seed(self, parts=None):
            super().seed(sum(parts or (1, 2, 3)))

    generator = Triple()
    decision = optimize(lambda x: x[0] + generator.random(), alternatives=[0, 5], batched=False, budget=100)
    assert (decision.x.tolist(), decision.failures) == ([0], {})


def test_a_cost_that_takes_only_batches_of_one_row():
    decision = optimize(lambda x: (x.item() - 2) ** 2, alternatives=[1, 2, 3], budget=100)
    assert (decision.x.tolist(), decision.failures) == ([2], {})


def test_exceptions_by_chance_are_counted_at_their_rate():
    def cost(x, rng):
        if (rng.random(len(x)) < 0.2).any():
            raise OverflowError("unlucky")
        return x[:, 0]

    decision = optimize(cost, alternatives=[0, 1], budget=3000)
    # The two alternatives share their failures, so only half of the runs are independent.
    error = (0.2 * 0.8 / (decision.runs / 2)) ** 0.5
    assert decision.failures["OverflowError: unlucky"] / decision.runs == pytest.approx(0.2, abs=4 * error)


def test_an_external_program_is_a_cost():
    script = "import sys; stock, rate, seed = map(float, sys.argv[1:]); print((stock - rate) ** 2 + seed % 9)"
    program = mtsinfer.ExternalProgram([sys.executable, "-S", "-c", script, "{x0}", "{rate}", "{seed}"])
    decision = optimize(program, alternatives=[1, 3], posterior=Known(), budget=70)
    assert decision.x.tolist() == [3]
    assert decision.summary()["extra cost"].tolist() == [0, 4]
    with pytest.raises(InputError, match="2 numbers in each row"):
        optimize(program, alternatives=[1, 3], posterior=Known(), limits=[1], budget=200)


def test_a_pilots_systems_get_common_random_numbers():
    sample = torch.randn(50)
    pilot = run_pilot([noisy, noisy], [sample, sample], budget=600)
    assert pilot.gap == 0
    assert pilot.simulation[0, 1] == pytest.approx(100**2, rel=4 * (2 / 99) ** 0.5)


def test_a_forecasts_step_gets_a_generator():
    def flip(states, time, rng):
        return (states.numpy() + (rng.random(len(states)) < 0.1)) % 2

    ahead = forecast(flip, initial=0, values=[0, 1], horizon=4, budget=4000)
    assert abs(ahead.mean - (1 - 0.8**4) / 2) < 4 * ahead.stderr < 0.1
