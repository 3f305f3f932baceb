"""Both estimators against densities that were derived without them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pilot import Pilot
from mtsinfer.simulators import ScaleNoise
from studies.differentiable import exact
from studies.differentiable.cases import SOLVED, Formula

GROUPS = 64


def estimators(model, theta, sample, pivot=None):
    checked = CheckedModel(model)
    checked.probe(
        theta * torch.linspace(1, 1.1, 6).double()[:, None],
        None if sample.context is None else sample.context[0],
    )
    conditional, glr = Pilot(checked, theta, Box(theta - 0.3, theta + 0.3), sample, pivot, 256).choose("glr")
    return {
        "conditional": conditional,
        "glr": glr,
        "plain glr": Glr(checked, glr.pivot, reduce_variance=False),
    }


def assert_unbiased(estimator, theta, sample, log_density, count, groups=GROUPS):
    y, point = sample.values[0].numpy(), theta.numpy()
    density = np.exp(log_density(y, point))[:, None]
    expected = (
        density * np.c_[exact.scores(log_density, y, point, np.full(len(point), 1e-5)), np.ones(len(y))]
    )
    batch = estimator.batch(theta.expand(groups, -1), sample, count)
    found = (
        batch.log_scale.exp()[..., None] * torch.cat([batch.gradient, batch.density[..., None]], -1)
    ).numpy()
    stderr = found.std(0, ddof=1) / groups**0.5
    # The second term is the reference's own error.
    assert (np.abs(found.mean(0) - expected) <= 4 * stderr + 1e-6).all()
    # An estimator that was all noise would pass as unbiased.
    assert stderr.max() < 0.25 * np.abs(expected).max()


@pytest.mark.parametrize("kind", ["conditional", "glr", "plain glr"])
@pytest.mark.parametrize("name", ["scale noise", "location", "scale mixture", "g-and-k", "queue"])
def test_shipped_models(name, kind):
    case = SOLVED[name]
    y, theta = torch.from_numpy(case.observations()[:5]), torch.tensor(case.truth, dtype=torch.float64)
    sample = Sample.of(y, case.model.context_of(y))
    estimator = estimators(case.model, theta, sample, pivot=0)[kind]
    assert_unbiased(estimator, theta, sample, case.expected, 64 if kind == "conditional" else 512)


LINKS = {
    "affine": (lambda z: z, lambda y: (y, 0 * y)),
    "falling": (lambda z: (-z / 3).exp(), lambda y: (-3 * np.log(y), np.log(3 / y))),
    "heavy": (lambda z: z.sinh(), lambda y: (np.arcsinh(y), -0.5 * np.log1p(y**2))),
}


@given(st.sampled_from(list(LINKS)), st.integers(1, 3), st.floats(0.6, 1.5), st.floats(-1, 1), st.booleans())
def test_generated_models(link, others, scale, shift, in_latent):
    """Y = link(θ₁ + X₁ + θ₂ (X₂ + ...)), with θ in the output or in the latents."""
    torch.manual_seed(0)
    forward, backward = LINKS[link]
    if in_latent:
        model = Formula(
            lambda t: [Normal(t[0], 1.0), *[Normal(0.0, t[1])] * others], lambda x, t: forward(sum(x))
        )
    else:
        model = Formula(
            lambda t: [Normal(0.0, 1.0)] * (1 + others), lambda x, t: forward(t[0] + x[0] + t[1] * sum(x[1:]))
        )

    def log_density(y, t):
        z, log_slope = backward(y)
        return stats.norm.logpdf(z, t[0], np.sqrt(1 + others * t[1] ** 2)) + log_slope

    theta = torch.tensor([shift, scale], dtype=torch.float64)
    sample = Sample.of(forward(shift + torch.tensor([-1.0, 1.5], dtype=torch.float64)))
    found = estimators(model, theta, sample, pivot=0)
    assert found["conditional"].pivot.affine == (link == "affine")
    for kind, count in (("conditional", 64), ("glr", 512)):
        assert_unbiased(found[kind], theta, sample, log_density, count)


def test_automatic_weights_are_the_ones_derived_by_hand():
    theta, x = torch.tensor([1.3], dtype=torch.float64), torch.randn(2, 50, dtype=torch.float64)
    glr = estimators(ScaleNoise(), theta, Sample.of(x[0]), pivot=0)["glr"]
    torch.testing.assert_close(
        glr.weights(x.unbind(), theta, None).weights, torch.stack([x[1] * (1 - x[0] ** 2), -x[0]], -1)
    )


def test_the_pilot_takes_the_latent_that_spreads_the_output_most():
    sample = Sample.of(5 * torch.randn(30, dtype=torch.float64))
    assert estimators(ScaleNoise(), torch.tensor([5.0]).double(), sample)["conditional"].pivot.index == 1


def _mixed(t):
    """Latents with no bound, one and two, of which θ moves the first two."""
    return [Normal(t[0], t[1]), LogNormal(t[0], t[1]), Uniform(0.0, 1.0), Normal(0.0, 1.0)]


@pytest.mark.parametrize("kind", ["conditional", "glr"])
def test_a_combination_of_unlike_latents(kind):
    torch.manual_seed(0)
    model = Formula(_mixed, lambda x, t: (x[0] + x[1].log() - torch.special.ndtri(x[2]) - t[1] * x[3]).sinh())

    def log_density(y, t):
        return stats.norm.logpdf(np.arcsinh(y), 2 * t[0], np.sqrt(3 * t[1] ** 2 + 1)) - 0.5 * np.log1p(y**2)

    theta, y = torch.tensor([0.2, 0.9], dtype=torch.float64), torch.tensor([-2.0, 0.5, 3.0]).double().sinh()
    estimator = estimators(model, theta, Sample.of(y))[kind]
    assert len(estimator.pivot.members) == 4
    assert_unbiased(estimator, theta, Sample.of(y), log_density, 256)


def test_taking_off_the_score_of_the_rest_adds_no_bias_even_to_two_draws():
    torch.manual_seed(0)
    model, theta = SOLVED["twelve gamma stages"].model, torch.tensor([1.5, 2.0], dtype=torch.float64)
    sample = Sample.of(torch.tensor([7.0, 9.0, 12.0], dtype=torch.float64))
    estimator = estimators(model, theta, sample)["conditional"]
    assert estimator.pivot.name == "combined"
    assert_unbiased(estimator, theta, sample, SOLVED["twelve gamma stages"].expected, 2, groups=2048)
