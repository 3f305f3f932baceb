"""The default search on hard landscapes, with noise that common random numbers cannot cancel."""

import numpy as np
import pytest
import torch

from mtsinfer.decisions import optimize
from mtsinfer.decisions.surface import checks
from mtsinfer.decisions.surface.designs import group_offsets
from mtsinfer.decisions.surface.surfaces import Design, Noise, fit_surface, terms_for
from studies.decisions import landscapes
from studies.decisions.noise import IndependentNoise


def noisy(function, deviation=1.0):
    noise = IndependentNoise(0)
    return lambda x: function(x.numpy()) + deviation * noise(len(x))


def regret(function, decision):
    return function(decision.x.numpy()[None])[0]


@pytest.mark.parametrize(
    ("name", "budget", "most"),
    [("rosenbrock_2", 2000, 0.15), ("quadratic_6", 500, 0.05), ("cone_4", 2000, 0.5)],
)
def test_valleys_are_followed(name, budget, most):
    dim, landscape = landscapes.PROBLEMS[name]
    assert landscape(0)(landscapes.by_mtsinfer(landscape(0), dim, budget, seed=0)[None])[0] < most


def test_the_noise_of_these_tests_does_not_cancel():
    decision = optimize(noisy(lambda x: 0 * x[:, 0]), alternatives=[0, 1], budget=2000)
    # Each has had under 1,000 runs of unit variance.
    assert decision.alternatives[1].stderr > (2 / 1000) ** 0.5


def test_the_deeper_basin_wins_and_the_other_is_its_rival():
    decision = optimize(noisy(landscapes.two_basins, 0.2), ([-2, -2], [2, 2]), budget=5000)
    assert decision.x.tolist() == pytest.approx([-1.6, -1.6], abs=0.05)
    (rival,) = decision.rivals
    assert rival.x == pytest.approx([0.2, 0.2], abs=0.2)
    assert abs(rival.extra_cost - 1) < 0.05 + 4 * rival.stderr
    assert decision.diagnostics["rivals"].verdict == "pass"


def test_an_equally_good_basin_draws_a_note():
    decision = optimize(lambda x: (x[:, 0].abs() - 1).abs().clamp(min=0.2), ([-2], [2]), budget=2000)
    assert decision.rivals[0].x[0] * float(decision.x) < 0
    assert decision.diagnostics["rivals"].verdict == "note"


def test_poles_at_the_bounds_of_a_generous_box():
    def poles(x):
        return (x + 1 / x - 2).sum(1)

    assert regret(poles, optimize(noisy(poles, 0.1), ([1e-3] * 3, [100] * 3), budget=3000)) < 0.05


def test_shared_noise_of_any_size_cancels():
    decision = optimize(
        lambda x: (x - 1).square().sum(1) + 1e4 * torch.randn(len(x)), ([-3] * 3, [3] * 3), budget=600
    )
    assert decision.x.tolist() == pytest.approx([1] * 3, abs=1e-3)


def test_whole_numbers_beside_a_continuous_coordinate():
    def cost(x):
        assert (x[:, :2] == x[:, :2].round()).all()
        return ((x[:, :2] - [3.2, 7.7]) ** 2).sum(1) + (x[:, 2] - x[:, 0] / 2) ** 2

    decision = optimize(
        noisy(cost, 0.3), {"a": (0, 20), "b": (-0.5, 9.5), "c": (0, 5)}, integer=["a", 1], budget=1500
    )
    assert decision.x.tolist() == pytest.approx([3, 8, 1.5], abs=0.1)


def test_yes_or_no_decisions():
    prices = np.array([1, -1, 2, -2, 0.5, -0.5])
    decision = optimize(noisy(lambda x: x @ prices), ([0] * 6, [1] * 6), integer=range(6), budget=1000)
    assert decision.x.tolist() == (prices < 0).tolist()


def test_the_profiles_are_the_cost_along_each_coordinate():
    decision = optimize(
        lambda x: x[:, 0] ** 2 + 3 * x[:, 1] + torch.randn(len(x)), ([-1, 0], [2, 4]), budget=600
    )
    first, second = decision.profiles
    assert (first[0, 0], first[-1, 0]) == (-1, 2)
    assert torch.allclose(first[:, 1], first[:, 0] ** 2 - decision.x[0] ** 2, atol=1e-9)
    assert torch.allclose(second[:, 1], 3 * (second[:, 0] - decision.x[1]), atol=1e-9)


@pytest.mark.parametrize(("stderr", "ok"), [(0.1, False), (1.0, True)])
def test_a_clearly_better_stop_on_a_profile_fails_the_decision(stderr, ok):
    assert checks.check_lowest([torch.tensor([[0.0, -2.0, stderr], [1.0, 0.0, 0.0]])], 30, ["a"]).ok == ok


def test_a_search_that_is_still_on_its_way_says_so():
    onwards = [(np.array([0.01 * step]), 0.0, True) for step in range(6)]
    to_and_fro = [(np.array([0.01 * (step % 2)]), 0.0, True) for step in range(6)]
    assert (checks.check_trail(onwards).ok, checks.check_trail(to_and_fro).ok) == (False, True)


def test_a_surface_recovers_a_quadratic_under_shared_noise():
    rng, hessian = np.random.default_rng(0), np.array([[4.0, 1.0], [1.0, 2.0]])
    z, ones = group_offsets(200, 2, rng), np.ones((200, 4))
    means = np.einsum("gpi,ij,gpj->gp", z, hessian, z) / 2 + 100 * rng.normal(size=(200, 1))
    means += 0.1 * rng.normal(size=(200, 4))
    surface = fit_surface(Design(terms_for(2), z, ones, ones), means, Noise(0.01, 1e4, 600))
    assert surface.hessian_error < 0.05
    assert surface.hessian == pytest.approx(hessian, abs=4 * surface.hessian_error)
    assert surface.misfit == 0


@pytest.mark.parametrize("unit", [1e-100, 1e100])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_extreme_units(unit):
    decision = optimize(
        noisy(lambda x: unit * ((x - 1) ** 2).sum(1), unit / 10), ([-2] * 2, [2] * 2), budget=400
    )
    assert decision.x.tolist() == pytest.approx([1, 1], abs=0.05)
