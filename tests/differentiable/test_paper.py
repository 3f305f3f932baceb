import numpy as np
import pytest
import torch
from torch.distributions import Normal

from mtsinfer.differentiable import paper
from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.paper import Split, mle_split, nested_split
from mtsinfer.differentiable.spaces import BoxSpace, PriorSpace
from mtsinfer.priors import as_prior
from studies.paper.estimators import LOCATION, SCALE_FIRST, SCALE_SECOND, ToyGlr
from studies.paper.replications import BOX, Reading, mle_errors, nested_errors

ONE = torch.ones(1, 1, dtype=torch.float64)
STANDARD = PriorSpace(as_prior(Normal(0.0, 1.0)), ONE[0])


class Constant:
    """G₁ = 0.03 and G₂ = 0.2 for one observation, whatever θ."""

    def batch(self, theta, sample, count):
        one = torch.ones_like(theta)
        return Batch(0 * one, 0.2 * one, 0.03 * one[..., None], one)


@pytest.mark.parametrize(
    ("budget", "batch", "iterations"), [(10**4, 86, 116), (10**6, 400, 2500), (10**7, 861, 11614)]
)
def test_mle_split(budget, batch, iterations):
    assert mle_split(budget, True) == (iterations, batch, 1)
    assert mle_split(budget, False) == (batch, iterations, 1)


@pytest.mark.parametrize(
    ("budget", "row"), [(10**5, (106, 214, 4)), (10**6, (334, 380, 7)), (10**7, (1055, 675, 14))]
)
def test_nested_split_is_table_3(budget, row):
    assert nested_split(budget, True) == row


@pytest.mark.parametrize(
    ("two_timescales", "theta", "score"),
    [
        (True, 0.8 + 0.25 * 0.3, 0.3 + 10 / 2**0.55 * (0.03 - 0.2 * 0.3)),
        (False, 0.8 + (0.5 + 0.25) * 0.15, 0.15),
    ],
)
def test_two_steps_of_algorithm_1_by_hand(two_timescales, theta, score):
    inputs = paper.Inputs(Constant(), Sample.of(ONE), BoxSpace(BOX, ONE[0]), two_timescales)
    first = paper.MleState(paper.first_theta(BOX)[None], 0 * ONE[..., None])
    _, (state, *_) = paper.algorithm_1(first, [(1, 1), (2, 1)], inputs)
    assert [state.theta.item(), state.scores.item()] == pytest.approx([theta, score])


def test_a_step_of_algorithm_2_by_hand():
    """At u = 1 and q = N(0.5, 0.25), θ = 1: the prior's score is −1 and q's is −2, and D is 0.4."""
    first = paper.NestedState(0.5 * ONE, 0.25 * ONE, 0.4 * ONE[..., None])
    inputs = paper.Inputs(Constant(), Sample.of(ONE), STANDARD, True)
    ((state, _),) = paper.algorithm_2(first, ONE[..., None], [(4, 1)], inputs)
    expected = [0.5 + 1.4 / 4, 0.25 + 1.4 / 4, 0.4 + 10 / 4**0.55 * (0.03 - 0.2 * 0.4)]
    assert [value.item() for value in state] == pytest.approx(expected)


def test_algorithm_2_rests_at_the_exact_posterior_whatever_the_outer_samples():
    """One observation of 1.4 from N(θ, 1) has the score 1.4 − θ, and the posterior N(0.7, 0.5)."""
    noise, inputs = torch.randn(1, 5, 1).double(), paper.Inputs(Constant(), Sample.of(ONE), STANDARD, True)
    exact = paper.NestedState(0.7 * ONE, 0.5 * ONE, (0.7 - 0.5**0.5 * noise).view(5, 1, 1))
    ((state, _),) = paper.algorithm_2(exact, noise, [(1, 1)], inputs)
    torch.testing.assert_close(state[:2], exact[:2])


@pytest.mark.slow
@pytest.mark.slow
def test_two_timescales_beat_one():
    """The mean absolute errors of 60 replications differ by over three standard errors."""
    mts, sts = (mle_errors(mle_split(10**5, two), two, 60)[:, -1].abs() for two in (True, False))
    assert sts.mean() - mts.mean() > 3 * ((sts.var() + mts.var()) / 60).sqrt()


def test_algorithm_2_nears_the_posterior():
    errors = nested_errors(Split(200, 300, 5), True, 40)[:, -1].abs().median(0).values
    np.testing.assert_array_less(errors.numpy(), [0.04, 0.02])


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("toy", [SCALE_FIRST, SCALE_SECOND, LOCATION])
def test_the_compiled_estimators_give_the_normal_density_and_its_gradient(toy, centred):
    theta, values = torch.full((200, 1), 1.3).double(), torch.tensor([-1.0, 0.5, 2.5]).double()
    batch = ToyGlr(toy, np.random.default_rng(0), centred).batch(theta, Sample.of(values), 5000)

    def density(theta):
        law = Normal(theta, 1.0) if toy == LOCATION else Normal(0.0, (1 + theta**2).sqrt())
        return law.log_prob(values).exp()

    exact = density(theta[0, 0]), torch.autograd.functional.jacobian(density, theta[0, 0])
    for found, expected in zip((batch.density, batch.gradient[..., 0]), exact, strict=True):
        assert ((found.mean(0) - expected).abs() < 4 * found.std(0) / 200**0.5).all()


def test_centred_weights_and_one_data_set_give_the_papers_table_1():
    """The paper has a standard deviation of 0.08, and one of 100 values is uncertain by 7%."""
    errors = mle_errors(mle_split(10**5, True), True, 100, Reading(centred=True, data_set=0))[:, -1]
    assert float(errors.std()) == pytest.approx(0.08, rel=0.21)
