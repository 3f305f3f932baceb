"""Fixed delays between outputs: finding them, and the density that is built on them."""

import pytest
import torch
from scipy import stats
from torch.distributions import Exponential, Uniform

from mtsinfer import fit_posterior
from mtsinfer.neural.delays import DelayModel
from mtsinfer.neural.floors import detect_delays
from mtsinfer.simulators import FoodQueue
from studies.errors import measure


def machine(theta, jitter=0.05):
    """Each of eight parts takes 2 θ₁, and half of them first wait for a time with the mean θ₂."""
    waits = Exponential(1 / theta[:, 1:].expand(-1, 8)).sample() * (torch.rand(len(theta), 8) < 0.5)
    return (2 * theta[:, :1] + waits + jitter * torch.randn_like(waits)).cumsum(1)


def test_the_queue_has_its_packer_and_its_three_cooks():
    theta = 15 * torch.rand(300, 2).double()
    packer, cooks = detect_delays(theta, FoodQueue()(theta))
    assert (packer.lag, cooks.lag, packer.first, cooks.first) == (1, 3, 1, 3)
    assert [*packer.slopes, *cooks.slopes] == pytest.approx([0, 1, 1, 0], abs=0.03)
    # Two readings of the clock, each with an error of 0.1.
    assert (packer.width, cooks.width) == pytest.approx((0.14, 0.14), abs=0.03)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_delay_is_found_in_any_unit(unit):
    theta = 1 + torch.rand(300, 2).double()
    (delay,) = detect_delays(theta, unit * machine(theta))
    assert (delay.slopes / unit).tolist() == pytest.approx([2, 0], abs=0.03)


@pytest.mark.parametrize("steps", [torch.randn, torch.rand, lambda *shape: torch.rand(*shape).log().neg()])
def test_smooth_steps_have_no_delay(steps):
    theta = 1 + torch.rand(300, 2).double()
    assert not detect_delays(theta, (theta[:, :1] + steps(300, 8)).cumsum(1))


def test_an_exact_repeat_is_no_peak_of_a_density():
    theta = 1 + torch.rand(300, 2).double()
    assert not detect_delays(theta, machine(theta, jitter=0.0))


@pytest.mark.parametrize("jitter", [0.1, 0.015])
def test_the_density_has_mass_one_however_thin_its_peak(jitter):
    theta = 1 + torch.rand(100, 2).double()
    outputs = machine(theta, jitter)
    model = DelayModel(theta, outputs, torch.ones(100).double(), detect_delays(theta, outputs))
    lasts = outputs[0, -2] + torch.linspace(0, 14, 7001).double()
    rows = torch.cat([outputs[:1, :-1].expand(len(lasts), -1), lasts[:, None]], 1)
    steps = model._steps(theta[:1].expand(len(lasts), -1), rows)
    densities = model._log_probs(steps)[:, -1].exp()
    assert float(torch.trapezoid(densities, lasts)) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_few_runs_give_the_exact_posterior():
    observed = machine(torch.tensor([[1.3, 1.5]]))
    posterior = fit_posterior(machine, Uniform(torch.full((2,), 0.5), 3.0), observed, budget=300, seed=0)
    grid = torch.cartesian_prod(torch.linspace(1.1, 1.5, 400), torch.linspace(0.5, 3, 200)).double()
    waits = observed.double().diff(prepend=torch.zeros(1, 1)) - 2 * grid[:, :1]
    densities = stats.norm.pdf(waits, scale=0.05) + stats.exponnorm.pdf(waits, grid[:, 1:] / 0.05, scale=0.05)
    found = measure(posterior, grid[torch.multinomial(torch.tensor(densities).prod(1), 20_000, True)])
    assert "fixed delays" in posterior.record.notes[-1]
    assert found["median_error"] < 0.5
    assert found["spread_factor"] < 1.5
