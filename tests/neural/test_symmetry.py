import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.flows.mixture import Mixture
from mtsinfer.neural.posterior.mirrors import Mirror, candidate_mirrors
from mtsinfer.neural.posterior.symmetry import Pooling, find_poolings, real_share
from mtsinfer.priors.support import Support

FLIP = Mirror((0,), (True,))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def unbounded(dim):
    return Support(tensor([-math.inf] * dim), tensor([math.inf] * dim))


def modes(support, centers, weights=None, spread=0.1):
    means = support.unconstrain(tensor(centers))
    weights = tensor(weights or [1.0] * len(centers))
    factors = spread * torch.eye(means.shape[1]).to(means).repeat(len(means), 1, 1)
    return Mixture((weights / weights.sum()).log(), means, factors)


def test_a_sign_is_proposed_only_for_the_coordinate_that_changes():
    support = unbounded(3)
    mixture = modes(support, [[0.02, 2.0, 5.0], [-0.03, -2.0, 5.0]])
    assert candidate_mirrors(mixture, support) == [Mirror((0, 1, 2), (False, True, False))]


def test_exchanged_labels_swap_their_parameters_and_reflect_their_weight():
    support = Support(tensor([0, -math.inf, -math.inf, 0, 0]), tensor([1, *[math.inf] * 4]))
    one, other = [0.3, -1.0, 4.0, 0.5, 2.0], [0.7, 4.0, -1.0, 2.0, 0.5]
    (mirror,) = candidate_mirrors(modes(support, [one, other]), support)
    torch.testing.assert_close(mirror.image(tensor([one]), support), tensor([other]))


def test_parts_of_one_mode_propose_nothing():
    assert candidate_mirrors(modes(unbounded(1), [[-0.1], [0.1]]), unbounded(1)) == []


@given(st.lists(st.lists(st.floats(-9, 9), min_size=4, max_size=4), min_size=1, max_size=4))
def test_every_proposal_is_its_own_inverse(centers):
    support = Support(tensor([-10, -20, -math.inf, -10]), tensor([10, 10, math.inf, math.inf]))
    theta = tensor([[1.0, 2.0, 3.0, 4.0]])
    for mirror in candidate_mirrors(modes(support, centers, spread=0.01), support):
        assert not torch.equal(mirror.image(theta, support), theta)
        assert torch.equal(mirror.image(mirror.image(theta, support), support), theta)


def shares(signal, noise, count):
    """True log odds between two normal distributions have half their variance as their mean."""
    odds = signal**2 / 2 + math.hypot(signal, noise) * torch.randn(200, count, dtype=torch.float64)
    return tensor([real_share(row, torch.ones_like(row)) for row in odds])


def test_odds_that_are_all_noise_are_dropped():
    # The slope's standard error is 2 / (0.5 √1000) = 0.126, and its positive part has the mean 0.05.
    assert shares(0.0, 0.5, 1000).mean() < 0.08


@pytest.mark.parametrize(("signal", "count"), [(0.05, 1000), (0.2, 1000), (0.5, 1000), (3, 1000), (0.5, 20)])
def test_real_odds_count_in_full(signal, count):
    # A fall of 3.5 nats is 2.6 standard errors, so 0.4% are dropped; 5 of 200 has a chance of 1 in 700.
    assert (shares(signal, 0.0, count) < 1).sum() < 5


def test_pooling_weighs_each_side_by_its_simulations():
    support = unbounded(1)
    pooling = Pooling(FLIP, support, modes(support, [[2.0], [-2.0]], [3.0, 1.0]), kept=0.0, error=100.0)
    pooled = pooling.applied_to(lambda theta: theta[:, 0])
    torch.testing.assert_close(pooled(tensor([[2.0], [-2.0]])), tensor([1.0, 1.0]))


def test_pooling_leaves_a_large_difference_and_an_image_outside_the_support():
    support = Support(tensor([-2.5]), tensor([10.0]))
    pooling = Pooling(FLIP, support, modes(support, [[2.0], [-2.0]], spread=1.0), kept=0.0, error=0.5)
    torch.testing.assert_close(
        pooling.applied_to(lambda theta: 5 * theta[:, 0])(tensor([[2.0], [-2.0]])),
        tensor([10.0, -10.0]),
        atol=0.01,
        rtol=0,
    )
    assert pooling.applied_to(lambda theta: 0.01 * theta[:, 0])(tensor([[3.0]])) == 0.03


@pytest.mark.parametrize(
    ("true_shift", "learned_shift", "trained", "found"),
    [(0, 0.25, 9000, 1), (0.25, 0.25, 9000, 0), (0, 0.04, 9000, 1), (0.04, 0.04, 10**6, 0), (2, 2, 50, 0)],
)
def test_only_what_the_simulations_cannot_tell_apart_is_pooled(true_shift, learned_shift, trained, found):
    support = unbounded(1)
    simulated = modes(support, [[2.0], [-2.0]])
    theta = simulated.sample(1000)
    outputs = true_shift * theta[:, 0].sign() + torch.randn(1000)

    def learned(theta):
        return -0.5 * (outputs - learned_shift * theta[:, 0].sign()) ** 2

    assert len(find_poolings([FLIP], support, simulated, theta, learned, trained)) == found


def test_one_wild_density_does_not_hide_a_plain_difference():
    support = unbounded(1)
    simulated = modes(support, [[2.0], [-2.0]])
    theta = simulated.sample(1000)
    wild = torch.arange(1000) == 0

    def learned(at):
        return -5.0 * (at != theta)[:, 0] - 1e5 * (wild & (at == theta)[:, 0]).double()

    assert find_poolings([FLIP], support, simulated, theta, learned, 9000) == []
