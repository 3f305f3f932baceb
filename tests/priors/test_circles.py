"""Periodic parameters: their coordinate, their summaries, and the priors that are periodic by themselves."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td

from mtsinfer import InputError
from mtsinfer.diagnostics.identifiability import check_identifiability
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import best_mixture
from mtsinfer.neural.coding.inputs import ParameterCoding
from mtsinfer.neural.posterior.modes import mode_labels
from mtsinfer.priors import as_prior
from mtsinfer.sampling.region import free_log_prior

DAY = {"hour": td.Uniform(0.0, 24.0)}
HOURS = as_prior(DAY).with_periodic("hour").support
HOUR = math.tau / 24


def hours_around(peak, sharpness, count=20_000):
    angles = np.random.default_rng(0).vonmises(peak * HOUR, sharpness, (count, 1))
    return torch.from_numpy(angles / HOUR % 24)


def fitted_to(theta):
    flow = PosteriorFlow(1)
    flow.rebase(best_mixture(HOURS.scatter(theta), torch.ones_like(theta[:, 0])))
    return flow


@given(st.floats(0, 24, exclude_max=True), st.integers(-3, 3))
def test_every_winding_is_the_same_point(hour, turns):
    theta = torch.tensor([[hour]], dtype=torch.float64)
    back = HOURS.constrain(HOURS.unconstrain(theta + 24 * turns))[0]
    assert HOURS.wrapped(back, theta).item() == pytest.approx(hour, abs=1e-9)


def test_the_windings_share_all_of_a_priors_mass():
    prior = as_prior({"direction": td.VonMises(3.0, 2.0)})
    free = torch.linspace(-6, 6, 6001, dtype=torch.float64)
    density = free_log_prior(prior, free[:, None])[1].exp()
    assert torch.trapezoid(density, free).item() == pytest.approx(1, abs=1e-4)
    scattered = prior.support.scatter(prior.sample(5000))[:, 0]
    shares = torch.cumulative_trapezoid(density, free)
    assert stats.kstest(scattered, lambda at: np.interp(at, free[1:], shares)).pvalue > 0.001


@pytest.mark.parametrize(("peak", "sharpness"), [(23.9, 50.0), (0.5, 0.7), (12.0, 0.7)])
def test_a_density_on_the_circle_is_whole_and_has_no_seam(peak, sharpness):
    flow = fitted_to(hours_around(peak, sharpness))
    hours = torch.linspace(0, 24, 2401, dtype=torch.float64)
    with torch.no_grad():
        density = HOURS.log_density(flow.log_prob, hours[:, None]).exp().numpy()
    assert np.trapezoid(density, hours) == pytest.approx(1, abs=1e-3)
    assert density[1] == pytest.approx(density[-2], rel=0.05)
    exact = HOUR * stats.vonmises.pdf(HOUR * (hours.numpy() - peak), sharpness)
    assert np.trapezoid(np.abs(density - exact), hours) < 0.05


@pytest.mark.parametrize(("peaks", "modes"), [([0.0], 1), ([0.0, 12.0], 2)])
def test_a_mode_at_the_seam_is_one_mode(peaks, modes):
    flow = fitted_to(torch.cat([hours_around(peak, 50.0, 3000) for peak in peaks]))
    with torch.no_grad():
        assert len(mode_labels(flow, flow.sample(1000), HOURS).unique()) == modes


@given(st.floats(0, 24))
def test_summaries_turn_with_the_draws(peak):
    theta = hours_around(peak, 8.0, 2000)
    expected = stats.circmean(theta.numpy(), 24)
    assert HOURS.wrapped(HOURS.mean(theta), theta.new_tensor([expected])).item() == pytest.approx(expected)
    unrolled = HOURS.unrolled(theta)
    assert unrolled.std().item() == pytest.approx(stats.circstd(theta.numpy(), 24), rel=0.02)
    assert unrolled.mean().item() == pytest.approx(HOURS.mean(theta).item(), abs=0.05)


def test_the_circle_is_not_cut_through_an_opposite_mode():
    theta = torch.cat([hours_around(0, 100.0, 3000), hours_around(12, 100.0, 1000)])
    assert HOURS.unrolled(theta)[3000:].std() < 0.5


def test_the_networks_see_no_seam_and_tell_opposite_points_apart():
    theta = hours_around(23.5, 20.0, 500)
    coding = ParameterCoding.fit(theta, HOURS, torch.randn_like(theta), torch.ones(500, dtype=bool), False)
    first, last, middle, opposite = coding(theta.new_tensor([[0.0], [24.0], [23.5], [11.5]]))
    assert len(first) == coding.dim
    torch.testing.assert_close(first, last)
    assert (middle - opposite).norm() > 3


@pytest.mark.parametrize(
    ("source", "bounds"),
    [
        (td.VonMises(3.0, 1.0), [-math.pi, math.pi]),
        (stats.vonmises(2.0, loc=1.0), [1 - math.pi, 1 + math.pi]),
        (stats.vonmises(2.0, loc=12, scale=1 / HOUR), [0, 24]),
        (td.TransformedDistribution(td.VonMises(0.0, 1.0), td.AffineTransform(12.0, 1 / HOUR)), [0, 24]),
    ],
)
def test_a_von_mises_prior_is_periodic(source, bounds):
    support = as_prior({"size": td.Uniform(0.0, 1.0), "angle": source}).support
    assert list(support.periodic) == [1]
    assert [support.lower[1].item(), support.upper[1].item()] == pytest.approx(bounds, abs=1e-5)


def test_a_constraint_keeps_the_circle():
    prior = as_prior(DAY, None, lambda hour: hour < 20).with_periodic(["hour"])
    assert prior.sample(1000).max() < 20
    assert list(prior.without_constraint().support.periodic) == [0]


@pytest.mark.parametrize(
    ("periodic", "message"),
    [
        (["hours"], "the parameters are"),
        (["level"], "one turn"),
        (["count"], "continuous"),
        (True, "by name"),
    ],
)
def test_what_cannot_be_periodic_is_refused(periodic, message):
    prior = as_prior({**DAY, "level": td.Normal(0.0, 1.0), "count": range(5)})
    with pytest.raises(InputError, match=message):
        prior.with_periodic(periodic)


@pytest.mark.parametrize(
    ("peak", "periodic", "noted"),
    [(0.0, None, True), (0.6, None, True), (6.0, None, False), (0.0, "hour", False)],
)
def test_mass_at_both_ends_gets_a_note_that_names_the_option(peak, periodic, noted):
    check = check_identifiability(hours_around(peak, 100.0, 4000), as_prior(DAY).with_periodic(periodic))
    assert ("periodic=['hour']" in check.advice) == noted
    assert check.verdict == ("note" if noted else "pass")
