"""The chains, their errors and the evidence, on likelihoods that are known exactly."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import Bernoulli, Beta, HalfNormal, MultivariateNormal, Normal, Uniform

from mtsinfer import per_group
from mtsinfer.data.dataset import Dataset
from mtsinfer.data.membership import Membership
from mtsinfer.groups.checks import check_groups, misfits_of
from mtsinfer.groups.errors import Versions, errors_of
from mtsinfer.groups.evidence import log_evidence
from mtsinfer.groups.joint import Joint, Points, parameters
from mtsinfer.groups.likelihood import GroupLikelihood
from mtsinfer.groups.mixing import effective_draws
from mtsinfer.groups.sampling import Sampler
from mtsinfer.groups.smoothing import smoothed
from mtsinfer.groups.stating import model_for, stated_levels
from mtsinfer.groups.tracker import quadratic
from mtsinfer.neural.pool import Pool
from mtsinfer.seeding import seeded

FUNNEL = {
    "mean": Normal(0.0, 2.0),
    "spread": HalfNormal(1.0),
    "own": per_group(lambda mean, spread: Normal(mean, spread)),
}


class UnitNoise:
    """Each value is ``scale`` times its group's parameter, plus ``shift`` and standard normal noise."""

    form = SimpleNamespace(can_fail=False)

    def __init__(self, scale=1.0, shift=0.0):
        self.scale = scale
        self.shift = shift

    def log_probs(self, runs, theta):
        return Normal(self.scale * theta[..., 0] + self.shift, 1.0).log_prob(runs.outputs)

    def sample(self, theta, context):
        return self.scale * theta + self.shift + torch.randn_like(theta)


def joint_of(prior, values, owners, law):
    labels = [f"g{group}" for group in range(owners.max() + 1)]
    membership = Membership("unit", labels, torch.tensor(owners), [], torch.empty(len(labels), 0).double())
    model = model_for(lambda own: own, list(prior), *stated_levels(prior, None, [], membership, None, None))
    return Joint(model, GroupLikelihood(law, law, Dataset(torch.tensor(values)[:, None], ["y"]), membership))


def sampled(joint):
    with seeded(0):
        sampler = Sampler(joint, joint.from_prior(100), 0.1, lambda: None)
        sampler.cool(1.0)
        return sampler.sample(400, 0.1)


@pytest.fixture(scope="module")
def funnel():
    """Forty groups of one to five values that do not differ at all, and their posterior on a grid."""
    rng = np.random.default_rng(1)
    sizes = rng.integers(1, 6, 40)
    owners = np.repeat(np.arange(40), sizes)
    values = rng.normal(1.0, 1.0, len(owners))
    averages = np.bincount(owners, values) / sizes
    mean, spread = (
        each.ravel() for each in np.meshgrid(np.arange(0.005, 2, 0.01), np.arange(0.002, 1, 0.004))
    )
    variances = spread[:, None] ** 2 + 1 / sizes
    within = stats.norm.logpdf(values, averages[owners]).sum() - stats.norm.logpdf(0, 0, sizes**-0.5).sum()
    heights = stats.norm.logpdf(averages, mean[:, None], variances**0.5).sum(1) + within
    heights += stats.norm.logpdf(mean, 0, 2) + stats.halfnorm.logpdf(spread)
    weights = special.softmax(heights)
    joint = joint_of(FUNNEL, values, owners, UnitNoise())
    return SimpleNamespace(
        joint=joint,
        sample=sampled(joint),
        grid=np.c_[mean, spread],
        weights=weights,
        own=weights @ (mean[:, None] + spread[:, None] ** 2 / variances * (averages - mean[:, None])),
        log_evidence=special.logsumexp(heights) + math.log(0.01 * 0.004),
    )


def test_chains_reach_into_the_funnel(funnel):
    shared, own = parameters(funnel.joint.model, funnel.sample.sweeps.flat())
    error = float(funnel.sample.effective.min()) ** -0.5
    assert error < 0.06
    means = funnel.weights @ funnel.grid
    spreads = np.sqrt(funnel.weights @ (funnel.grid - means) ** 2)
    assert (np.abs(shared.mean(0).numpy() - means) < 4 * error * spreads).all()
    assert shared.std(0).numpy() == pytest.approx(spreads, rel=4 * error)
    narrow = funnel.weights[funnel.grid[:, 1] < 0.04].sum()
    assert narrow > 0.1
    assert (shared[:, 1] < 0.04).double().mean() == pytest.approx(narrow, abs=4 * error * narrow**0.5)
    assert ((own.mean(0)[:, 0] - torch.tensor(funnel.own)).abs() < 4 * error * own.std(0)[:, 0]).all()


def test_the_evidence_matches_quadrature(funnel):
    sample = funnel.sample
    with seeded(0):
        density = smoothed(sample.shared, funnel.joint.model.hierarchy.shared.support, 400)
        value, error = log_evidence(funnel.joint, sample.sweeps.flat(), density)
    assert error < 0.15
    assert value == pytest.approx(funnel.log_evidence, abs=4 * error)


def test_a_shifted_likelihood_shows_in_the_errors(funnel):
    pool = Pool([UnitNoise()], [1.0])

    def errors(shift):
        replicas = [UnitNoise(shift=shift), UnitNoise(shift=-shift)]
        return errors_of(funnel.joint, Versions(pool, replicas, pool, pool, 0.0), funnel.sample)

    plain = errors(0.0)
    assert plain.shared[0] == pytest.approx(float(funnel.sample.effective.min()) ** -0.5)
    shifted = errors(0.05)
    # A replica moves the mean and every group by its shift. The error takes half of the runs to be 1 / 0.8
    # times as uncertain, and is pooled with that of the spread, which stays.
    assert (shifted.own * shifted.own_spreads).median() == pytest.approx(0.05 * (2 * 0.8) ** 0.5, rel=0.2)
    assert shifted.shared[0] * shifted.shared_spreads[0] == pytest.approx(0.05 * (1.5 * 0.8) ** 0.5, rel=0.2)


def test_values_that_round_to_a_bound_never_reach_the_users_function():
    def pair(tie):
        return MultivariateNormal(
            torch.zeros(2).double(), torch.eye(2) + tie[:, None, None] * (1 - torch.eye(2))
        )

    joint = joint_of(
        {"tie": Uniform(-1.0, 1.0), "own": per_group(pair)}, np.zeros(2), np.arange(2), UnitNoise()
    )
    theta, heights = joint.log_shared(torch.tensor([[9.0], [4.0]]).double())
    assert heights.isfinite().tolist() == [False, True]
    assert joint.log_own(torch.zeros(2, 2, 2).double(), theta).isfinite().all()


def test_discrete_own_parameters_match_enumeration():
    values = np.random.default_rng(2).normal(2.0 * (np.arange(24) // 2 < 4))
    prior = {"share": Beta(1.0, 1.0), "own": per_group(lambda share: Bernoulli(share))}
    joint = joint_of(prior, values, np.arange(24) // 2, UnitNoise(scale=2.0))
    sample = sampled(joint)
    shared, own = parameters(joint.model, sample.sweeps.flat())
    odds = np.exp((2 * values - 2).reshape(12, 2).sum(1))
    grid = np.linspace(0.0005, 0.9995, 1000)[:, None]
    weights = special.softmax(np.log(1 - grid + grid * odds).sum(1))
    error = (
        float(min(sample.effective.min(), effective_draws(own.view(sample.sweeps.own.shape)).min())) ** -0.5
    )
    assert shared.mean() == pytest.approx((weights @ grid)[0], abs=4 * error * float(shared.std()))
    assert own.mean(0)[:, 0].numpy() == pytest.approx(
        weights @ (grid * odds / (1 - grid + grid * odds)), abs=2 * error
    )


@pytest.mark.parametrize(
    ("scatter", "offset", "finding"),
    [(1, 0, "fits every unit"), (5, 0, "rows of unit 'g7':"), (1, 7, "of unit 'g7' lie far")],
)
def test_the_check_names_the_group_that_does_not_fit(scatter, offset, finding):
    rng = np.random.default_rng(3)
    own = rng.normal(size=30) + offset * (np.arange(30) == 7)
    values = own[:, None] + rng.normal(size=(30, 6)) * np.where(np.arange(30) == 7, scatter, 1)[:, None]
    joint = joint_of(FUNNEL, values.ravel(), np.arange(180) // 6, UnitNoise())
    # The shared parameters are at their true values, 0 and 1, which are both 0 without their bounds.
    draws = rng.normal(values.sum(1) / 7, 7**-0.5, (200, 30))
    with seeded(0):
        misfits = misfits_of(
            joint, Points(torch.zeros(200, 2).double(), torch.tensor(draws)[..., None]), None
        )
    check, marked = check_groups(joint.likelihood.membership, misfits)
    assert finding in check.advice
    assert marked.nonzero()[:, 0].tolist() == ([] if check.ok else [7])
    assert (misfits.bands[2] - misfits.bands[0]).mean() == pytest.approx(3.29 * (8 / 7) ** 0.5, rel=0.03)


@pytest.mark.parametrize("memory", [0.0, 0.8])
def test_effective_draws_of_an_autoregression(memory):
    noise = torch.randn(2000, 8, 1, generator=torch.Generator().manual_seed(0)).double()
    for step in range(1, len(noise)):
        noise[step] += memory * noise[step - 1]
    # A sum of about 40 correlations from 16,000 draws has a relative standard error of 0.1.
    assert effective_draws(noise) == pytest.approx(16_000 * (1 - memory) / (1 + memory), rel=0.3)
    noise[:, :4] += 20
    assert effective_draws(noise) < 20


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(0, 1000))
def test_differences_are_exact_for_a_quadratic(dim, seed):
    root = torch.randn(dim + 1, dim, generator=torch.Generator().manual_seed(seed)).double()
    slope = root[0]
    curvature = root[1:] + root[1:].T
    found = quadratic(lambda points: 3 + points @ slope - (points @ curvature * points).sum(1) / 2, dim)
    torch.testing.assert_close(found, (slope, curvature))
