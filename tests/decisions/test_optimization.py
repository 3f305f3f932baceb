import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Exponential, Normal

import mtsinfer
from mtsinfer.approximation.multilevel import TRUNCATED, UNBIASED
from mtsinfer.decisions import Levels, SampleSizes, antithetic, optimize
from mtsinfer.decisions.optimization import METHODS
from mtsinfer.errors import InputError
from studies.decisions.noise import IndependentNoise

BOX = ([0, 0], [10, 10])
CENTRE = torch.tensor([3.0, 7.0], dtype=torch.float64)


def bowl(x):
    return (x - CENTRE - torch.randn_like(x)).square().sum(-1)


def nested(x, level):
    """At a level the mean cost is x²(1 + 2^−level) − 2x + 1, so that the optimum is 1 / (1 + 2^−level)."""
    inner = x * (1 + torch.randn(len(x), 2**level, dtype=x.dtype))
    return antithetic(lambda mean: (mean - 1) ** 2, inner)


def demand(x):
    return torch.empty(len(x), dtype=x.dtype).exponential_()


def newsvendor(x):
    short = 10 * demand(x) - x[:, 0]
    return 9 * short.relu() + (-short).relu()


def jump(x):
    return x[:, 0] + 20 * (demand(x) > x[:, 0])


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("trust_region", 0.05),
        ("finite_difference", 0.05),
        ("pathwise", 0.03),
        ("fixed_step", 0.1),
        ("kiefer_wolfowitz", 0.3),
    ],
)
def test_each_method_finds_the_minimum_with_nothing_tuned(method, tolerance):
    decision = mtsinfer.optimize(bowl, BOX, method=method)
    assert (decision.x - CENTRE).abs().max() < tolerance
    assert abs(decision.cost - 2 - (decision.x - CENTRE).square().sum()) < 4 * decision.stderr
    assert decision.diagnostics.ok


@pytest.mark.parametrize(
    ("cost", "bounds", "optimum", "tolerance"),
    [
        (newsvendor, ([0], [1e5]), [10 * math.log(10)], 0.7),
        (jump, ([0], [10]), [math.log(20)], 0.2),
        (lambda x: x[:, 0] + demand(x) / x[:, 0], ([1e-3], [100]), [1], 0.1),
        (
            lambda x: (x[:, 0] + torch.randn(len(x))).exp() - 2 * x[:, 0],
            ([-10], [50]),
            [math.log(2) - 0.5],
            0.1,
        ),
        (bowl, ([4, 0], [10, 10]), [4, 7], 0.05),
        (lambda x: bowl(x) - 1e9, BOX, [3, 7], 0.05),
        (lambda x: bowl(x * torch.tensor([1e-6, 1.0])), ([0, 0], [1e7, 10]), [3e6, 7], 5e4),
    ],
    ids=["generous box", "jump", "wall", "exponential", "on a bound", "offset", "unlike widths"],
)
@pytest.mark.parametrize("method", ["finite_difference", pytest.param(None, marks=pytest.mark.slow)])
def test_awkward_costs(cost, bounds, optimum, tolerance, method):
    assert optimize(cost, bounds, method=method).x.tolist() == pytest.approx(optimum, abs=tolerance)


def test_a_cost_whose_noise_cannot_be_shared_still_converges():
    noise = IndependentNoise(0)
    decision = optimize(lambda x: ((x - CENTRE) ** 2).sum(1).numpy() + noise(len(x)), BOX)
    assert (decision.x - CENTRE).abs().max() < 0.15


@settings(max_examples=4, deadline=None)
@given(st.integers(-40, 40), st.integers(-20, 20))
def test_the_units_of_cost_and_decision_do_not_matter(cost_exponent, box_exponent):
    unit, length = 2.0**cost_exponent, 2.0**box_exponent
    scaled = optimize(lambda x: unit * bowl(x / length), ([0, 0], [10 * length] * 2), budget=500)
    assert torch.allclose(scaled.x / length, optimize(bowl, BOX, budget=500).x)


@pytest.mark.parametrize("method", ["trust_region", "finite_difference", "pathwise", "kiefer_wolfowitz"])
def test_shares_stay_on_the_simplex(method):
    def cost(x):
        assert x.min() >= 0
        assert (x.sum(1) - 1).abs().max() < 1e-12
        return (x - torch.tensor([0.7, 0.5, -0.2, 0.0]) - 0.1 * torch.randn_like(x)).square().sum(1)

    decision = optimize(cost, simplex=4, method=method, start=[0, 0, 1, 0])
    assert decision.x.tolist() == pytest.approx([0.6, 0.4, 0, 0], abs=0.04)


@pytest.mark.parametrize("method", METHODS)
def test_the_budget_is_kept_and_counted(method):
    work = []

    def cost(x, level):
        work.append(len(x) * 2**level)
        return nested(x, level)

    decision = optimize(cost, ([0], [2]), levels=2, method=method, budget=3000)
    assert 2000 < sum(work) == decision.spent <= 3000
    assert len(decision.path) == len(decision.work)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", TRUNCATED + UNBIASED)
def test_each_estimator_reaches_the_top_level_or_the_limit(estimator):
    decision = optimize(
        nested,
        ([0], [2]),
        levels=Levels(2, variance_decay=2),
        method="pathwise",
        options={"estimator": estimator},
        budget=300_000,
    )
    x = float(decision.x)
    assert x == pytest.approx(0.8 if estimator in TRUNCATED else 1, abs=0.04)
    assert abs(decision.cost - (1.25 * x**2 - 2 * x + 1)) < 4 * decision.stderr


@pytest.mark.parametrize(
    "method", ["multilevel", "finite_difference_paper", "pathwise_paper", "multilevel_paper"]
)
def test_the_resolution_rises(method):
    seen = []

    def cost(x, level):
        seen.append(level)
        return nested(x, level)

    options = {"step": 1, "samples": 50} if method.endswith("paper") else None
    decision = optimize(cost, ([0], [2]), levels=3, method=method, options=options)
    assert (seen[0], max(seen)) == (0, 3)
    assert float(decision.x) == pytest.approx(8 / 9, abs=0.06)


def test_the_published_sample_sizes_grow_like_the_fifth_power_of_the_dimension():
    decision = optimize(bowl, BOX, method="finite_difference_paper", budget=5000)
    assert decision.work.diff()[1:].tolist() == [2 * 5 * 2**5 * t for t in (2, 3, 4)]


def test_a_fixed_step_is_the_plain_gradient_recursion():
    options = {"step": 0.25, "sample_sizes": SampleSizes("geometric", 2, 2)}
    decision = optimize(
        lambda x: x[:, 0] ** 2, ([-9], [9]), start=[8], method="fixed_step", options=options, budget=50
    )
    assert decision.path[:, 0].tolist() == [8, 4, 2, 1, 0.5]


@pytest.mark.parametrize(
    "posterior", [Normal(5.0, 2.0), 5 + 2 * Normal(0, 1).icdf(torch.linspace(0, 1, 999)[1:-1, None])]
)
def test_the_cost_is_averaged_over_the_posterior(posterior):
    decision = optimize(
        lambda x, theta: (x - theta).relu() + 3 * (theta - x).relu(), ([0], [10]), posterior=posterior
    )
    assert float(decision.x) == pytest.approx(5 + 2 * 0.6745, abs=0.08)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_interval_covers_the_cost_of_the_decision():
    decisions = [optimize(bowl, BOX, budget=150, seed=seed, confidence=0.8) for seed in range(200)]
    hits = [each.interval[0] < 2 + (each.x - CENTRE).square().sum() < each.interval[1] for each in decisions]
    assert np.mean(hits) == pytest.approx(0.8, abs=3 * math.sqrt(0.8 * 0.2 / 200))


def test_a_plain_function_of_one_decision():
    decision = optimize(
        lambda x: (float(x[0]) - random.gauss(3, 0.1)) ** 2, ([0], [10]), batched=False, budget=600
    )
    assert float(decision.x) == pytest.approx(3, abs=0.05)


def test_a_cost_that_insists_on_float32():
    matrix = torch.eye(2)
    assert (optimize(lambda x: bowl(x @ matrix), BOX, budget=20_000).x - CENTRE).abs().max() < 0.1


def test_a_seed_fixes_the_result_and_the_callers_state_is_left_alone():
    state = torch.get_rng_state()
    first, again, other = (optimize(bowl, BOX, budget=500, seed=seed).x for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.slow
def test_workers_change_nothing():
    serial, parallel = (
        optimize(lambda x: (x - torch.randn_like(x)) ** 2, ([-1], [3]), budget=500, workers=n) for n in (1, 2)
    )
    assert torch.equal(serial.path, parallel.path)


@pytest.mark.parametrize(
    ("cost", "bounds", "method", "check"),
    [
        (jump, ([0], [10]), "pathwise", "pathwise"),
        (lambda x: x[:, 0] + Exponential(x[:, 0]).sample(), ([0.1], [10]), "pathwise", "pathwise"),
        (lambda x: bowl(x * torch.tensor([1, 0])), BOX, "finite_difference", "moved"),
        (lambda x: bowl(x * torch.tensor([1, 0])), BOX, "trust_region", "moved"),
        (
            lambda x: 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2,
            ([-2, -2], [2, 2]),
            "pathwise",
            "settled",
        ),
    ],
)
def test_an_answer_not_to_be_trusted_says_so(cost, bounds, method, check):
    with pytest.warns(UserWarning, match=r"gradient|still moving|not respond"):
        assert not optimize(cost, bounds, method=method, budget=20_000).diagnostics[check].ok


def test_sample_sizes_that_grow_too_slowly_draw_a_warning():
    sizes = {"kind": "polynomial", "rate": 2.5}
    with pytest.warns(UserWarning, match="rate above 3"):
        optimize(
            bowl, BOX, method="kiefer_wolfowitz", options={"step": 0.2, "sample_sizes": sizes}, budget=500
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": None}, "either bounds"),
        ({"simplex": 2}, "either bounds"),
        ({"bounds": 3}, "lower, upper"),
        ({"bounds": ([0, 0], [1, math.inf])}, "finite"),
        ({"start": [11, 0]}, "not feasible"),
        ({"start": [1]}, "1 entries"),
        ({"budget": 100}, "times as large"),
        ({"budget": 10}, "interval"),
        ({"confidence": 95}, "probability"),
        ({"method": "newton"}, "no method"),
        ({"method": "multilevel"}, "levels="),
        (
            {"method": "multilevel_paper", "levels": 3, "budget": 500, "bounds": ([0] * 9, [1] * 9)},
            "As published",
        ),
        ({"method": "multilevel", "levels": 2, "cost": lambda x, level: bowl(x)}, "fine, coarse"),
        ({"levels": 2, "options": {"estimator": "ru_mlmc"}}, "infinite variance"),
        ({"posterior": "posterior.safetensors"}, "mtsinfer.load"),
        ({"cost": 3}, "function"),
        ({"cost": lambda x: x}, "one number for each row"),
        ({"cost": lambda x: x.sum()}, "batched=False"),
        ({"cost": lambda x: (x[:, 0] - 11).log()}, "runs of the cost failed.*not finite"),
        ({"cost": lambda x: x.no_such_method()}, "every trial.*no_such_method"),
        ({"cost": lambda x, theta: x}, "takes .x, theta.*give their posterior="),
        ({"bounds": {"a": 3}}, "by name"),
        ({"integer": [2]}, "0 to 1"),
        ({"integer": [True, False]}, "neither"),
        ({"integer": ["cooks"]}, "x0, x1"),
        ({"integer": [0], "bounds": ([0.2, 0], [1.7, 1])}, "fewer than two"),
        ({"integer": [0], "bounds": None, "simplex": 2}, "cannot be whole"),
        ({"integer": [0], "start": [1.5, 1]}, "fraction"),
        ({"integer": [0], "method": "pathwise"}, "takes no integer"),
        ({"limits": [1.0]}, "2 numbers in each row"),
        ({"limits": [math.inf]}, "finite"),
        ({"alternatives": [[1, 1], [2]]}, "equal length"),
        ({"alternatives": [[1, 11]]}, "not feasible"),
        ({"posterior": torch.tensor([[math.nan]])}, "missing"),
        ({"resume": True}, "output_dir"),
        ({"cost": lambda x: x.detach().sum(1), "method": "pathwise"}, "cannot differentiate"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        optimize(**{"cost": bowl, "bounds": BOX, **changes})


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, "trust_region"),
        ({"options": {"sample_sizes": {"kind": "geometric", "rate": 1.01}}}, "finite_difference"),
        ({"levels": 1}, "finite_difference"),
        ({"levels": 1, "integer": [0]}, "trust_region"),
        ({"bounds": ([-1] * 25, [2] * 25), "budget": 3000}, "finite_difference"),
    ],
)
def test_the_default_method_suits_the_question(changes, method):
    arguments = {"bounds": ([-1], [2]), "budget": 400, **changes}
    assert optimize(lambda x, level=0: x.square().sum(1), **arguments).settings["method"] == method
