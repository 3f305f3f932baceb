import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Uniform

from mtsinfer.flows.baseline import Baseline
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.maf import MixtureFlow, Shape
from mtsinfer.flows.mixture import Mixture, fit_mixture
from mtsinfer.priors import as_prior
from mtsinfer.priors.support import Support
from mtsinfer.sampling.importance import Target

MIXTURE = Mixture(
    torch.tensor([0.3, 0.7]).double().log(),
    torch.tensor([[-3.0, 0.0], [2.0, 1.0]]).double(),
    torch.tensor([[[0.5, 0.0], [0.4, 0.3]], [[1.0, 0.0], [-0.5, 0.6]]]).double(),
)
PEER = MixtureSameFamily(
    Categorical(logits=MIXTURE.log_weights), MultivariateNormal(MIXTURE.means, scale_tril=MIXTURE.factors)
)


def perturbed(module, size):
    module.requires_grad_(False)
    for parameter in module.parameters():
        parameter += size * torch.randn_like(parameter)
    return module


def test_the_mixture_and_the_flow_that_starts_from_it_equal_torchs():
    points, flow = PEER.sample((100,)), PosteriorFlow(2, layers=2)
    flow.rebase(MIXTURE)
    assert torch.allclose(MIXTURE.log_prob(points), PEER.log_prob(points))
    assert torch.allclose(flow.log_prob(points), PEER.log_prob(points))


def test_a_weighted_fit_finds_the_mixture():
    points = 14 * torch.rand(60_000, 2).double() - 7
    fitted = fit_mixture(points, PEER.log_prob(points).exp(), 2, 30)
    test = PEER.sample((5000,))
    # With 11 parameters and about 3,000 effective points, the expected divergence is 0.002.
    assert (PEER.log_prob(test) - fitted.log_prob(test)).mean() < 0.01


@given(st.integers(1, 7), st.booleans())
def test_the_posterior_flow_gives_its_draws_the_same_density_in_both_directions(dim, shaped):
    flow = perturbed(PosteriorFlow(dim, layers=3, shaped=shaped), 0.1)
    draws, log_q = flow.sample_and_log_prob(20)
    assert torch.allclose(flow.log_prob(draws), log_q)


def test_the_posterior_flow_is_normalized_and_describes_its_draws():
    flow = perturbed(PosteriorFlow(2, layers=2), 0.05)
    flow.rebase(MIXTURE)
    axis = torch.linspace(-15, 15, 400).double()
    grid = torch.cartesian_prod(axis, axis)
    mass, draws = flow.log_prob(grid).exp() * (axis[1] - axis[0]) ** 2, flow.sample(20_000)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert ((mass @ grid - draws.mean(0)).abs() < 4 * draws.std(0) / 20_000**0.5).all()


def coded(scores):
    return torch.cat([scores[..., None].expand(-1, -1, 3), torch.ones_like(scores)[..., None]], -1)


def likelihood_flow(discrete, normal=False):
    flow, context = perturbed(MixtureFlow(Shape(1, 2)), 0.03), torch.randn(500, 1)
    flow.start(context, coded(0.5 * context + 0.7 * torch.randn(500, 2)), torch.tensor(discrete))
    flow.make_normal(normal)
    return flow


@pytest.mark.parametrize("normal", [False, True])
def test_the_likelihood_sums_to_one_over_a_continuous_and_a_discrete_column(normal):
    axis = torch.linspace(-12, 12, 600)
    cells = torch.tensor([[-1.0, -1e3, -0.3, 1], [0.0, -0.3, 0.9, 1], [1.5, 0.9, 1e3, 1]])
    outputs = torch.cat([coded(axis.repeat(3)[:, None]), cells.repeat_interleave(600, 0)[:, None]], 1)
    density = likelihood_flow([False, True], normal).log_prob(outputs, torch.full((1800, 1), 0.7)).exp()
    assert density.sum() * (axis[1] - axis[0]) == pytest.approx(1, abs=1e-3)


def test_a_gap_leaves_a_normalized_density_of_the_other_column():
    flow, axis, context = (
        likelihood_flow([False, False]),
        torch.linspace(-12, 12, 600),
        torch.full((600, 1), 0.7),
    )
    outputs = coded(axis[:, None].repeat(1, 2)) * torch.tensor([0.0, 1.0])[:, None]
    density = flow.log_prob(flow.fill_gaps(outputs, context), context).exp()
    assert density.sum() * (axis[1] - axis[0]) == pytest.approx(1, abs=1e-3)


def test_the_likelihood_is_the_change_of_variables_to_its_noise():
    flow, context, y = likelihood_flow([False, False]), torch.tensor([[0.7]]), torch.tensor([0.3, -0.5])

    def noise(y):
        return flow.transform_to_noise(coded(y[None]), context)[0]

    expected = stats.norm.logpdf(noise(y)).sum() + torch.autograd.functional.jacobian(noise, y).logdet()
    assert flow.log_prob(coded(y[None]), context) == pytest.approx(float(expected), abs=1e-4)


def test_the_likelihoods_inverse_undoes_its_map_to_noise():
    flow, context, noise = likelihood_flow([False, False]), torch.randn(50, 1), torch.randn(50, 2)
    outputs = flow.from_noise(noise, context, coded)
    assert torch.allclose(flow.transform_to_noise(coded(outputs), context), noise, atol=2e-3)


def test_the_baseline_finds_an_autoregression_with_a_product():
    context, noise, baseline = torch.randn(4000, 2), torch.randn(4000, 2), Baseline(1)

    def means(first):
        return torch.stack([1 + 2 * context[:, 0], -0.7 * first + context.prod(-1)])

    first = means(noise[:, 0])[0] + 0.5 * noise[:, 0]
    scores = torch.stack([first, means(first)[1] + 0.2 * noise[:, 1]], -1)
    baseline.fit(context, scores, scores, torch.ones(4000, 2).bool())
    # Each of at most six coefficients adds the variance 0.5² / 4000.
    assert (baseline(context, scores.T) - means(first)).std() < 2 * 0.5 * (6 / 4000) ** 0.5
    assert baseline.spread[:, 0].tolist() == pytest.approx([0.5, 0.2], rel=4 / 8000**0.5)


@given(
    st.lists(
        st.sampled_from([(-np.inf, np.inf), (2.0, np.inf), (-np.inf, -1.0), (-1.0, 4.0)]),
        min_size=1,
        max_size=4,
    )
)
def test_the_support_map_inverts_and_knows_its_slope(bounds):
    support, free = Support(*torch.tensor(bounds).double().T), torch.randn(len(bounds)).double()
    theta, log_slope = support.constrain(free)
    assert support.contains(theta)
    assert torch.allclose(support.unconstrain(theta), free)
    jacobian = torch.autograd.functional.jacobian(lambda x: support.constrain(x)[0], free)
    assert torch.allclose(jacobian.slogdet()[1], log_slope)


def test_importance_sampling_weighs_two_narrow_modes():
    def log_likelihood(theta):
        modes = [stats.norm.logpdf(theta, center, 0.02).sum(-1) for center in (-2.0, 3.0)]
        return torch.from_numpy(np.logaddexp(modes[0], np.log(3) + modes[1]))

    target = Target(as_prior(Uniform(torch.full((3,), -5.0), 5.0)), log_likelihood)
    draws = target.draw(target.approach(None, 4000, 1.0), 10_000, 1.0)
    error = (0.75 * 0.25 * draws.weights.square().sum()).sqrt()
    assert abs(draws.weights[draws.free[:, 0] > 0].sum() - 0.75) < 4 * error < 0.05


def test_layers_that_throw_new_points_far_out_start_again():
    flow, points = perturbed(PosteriorFlow(3, layers=2), 2.0), torch.randn(2000, 3).double()
    latent = flow.recentre(points, torch.ones(2000).double())
    assert torch.allclose(latent.T.cov(correction=0), torch.eye(3).double(), atol=1e-6)
    assert flow.sample(2000).std(0).tolist() == pytest.approx([1, 1, 1], abs=0.1)
