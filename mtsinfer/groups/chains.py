"""Markov chains over the shared parameters and all groups' own, side by side.

A sweep has three kinds of Metropolis-Hastings move. Every group moves alone. The shared parameters move under
the groups, which serves where each group's data are strong. And they move with the groups, each of which
keeps its place within the tracker's guess. Where the spread between groups nears zero, that last move is the
non-centred one of Papaspiliopoulos, Roberts and Sköld (2007).
"""

import math

import torch
from torch import Tensor

from mtsinfer.groups.joint import Joint, Points
from mtsinfer.groups.mixing import effective_draws
from mtsinfer.groups.proposals import Proposals
from mtsinfer.groups.tracker import Guess, Tracker

# The chances of a group's moves: a fresh draw of the guess, a small step, a leap by the difference of two
# earlier draws, and a fresh draw of the groups' distribution. The last two also change discrete values.
_FRESH, _STEP, _LEAP, _PRIOR = range(4)
_CHANCES = (0.65, 0.15, 0.1, 0.1)
_DISCRETE_CHANCES = (0.35, 0.1, 0.25, 0.3)
# The guess gets the tails of Student's law with this many degrees of freedom.
_FREEDOM = 10
# In standard deviations of the guess: the range of a small step's length.
_STEP_LENGTHS = (0.05, 2.0)
# Fresh shared values are proposed twice as often as they are accepted, within these shares.
_LEAST_FRESH = 0.2
_MOST_FRESH = 0.85
# A move under the groups costs as much as so many outputs, for itself and for each group of each chain.
_MOVE_COST = 1500
_GROUP_COST = 0.1
# A sweep has at least one such move, and at most this many for each shared parameter.
_MOST_MOVES = 4
# A chain is lost if it lies this many nats below the better chains, besides _LOST_SPREADS of its own scatter.
_LOST = 8.0
_LOST_SPREADS = 3.0


class Chains:
    """They start at ``points``. :meth:`tune` must come before the first sweep."""

    def __init__(self, joint: Joint, points: Points) -> None:
        self._joint = joint
        self._count = len(points.shared)
        self._fresh_moves = torch.zeros(2)
        self._heights: list[Tensor] = []
        self._start_at(points)
        outputs = self._count * joint.likelihood.cost
        affordable = outputs / (_MOVE_COST + _GROUP_COST * points.own.numel())
        self._moves_under = math.ceil(min(affordable / 2, _MOST_MOVES * int((~joint.model.direct).sum())))

    def tune(self, sweeps: Points, power: float, searching: bool) -> None:
        """Fit the proposals to earlier ``sweeps``, and go on with the likelihood raised to ``power``."""
        draws = sweeps.flat()
        self._power = power
        self._earlier = draws.own
        self.tracker = Tracker(self._joint, draws, power)
        self._proposals = Proposals(draws.shared, float(effective_draws(sweeps.shared).min()), searching)
        accepted, tried = self._fresh_moves.tolist()
        self._fresh_share = min(max(2 * accepted / max(tried, 1), _LEAST_FRESH), _MOST_FRESH)
        self._fresh_moves.zero_()
        self._heights.clear()
        self._guess = self.tracker.guess(self.points, self._theta)

    def sweep(self) -> Points:
        self._move_groups()
        for _ in range(self._moves_under):
            self._move_under_groups()
        self._guess = self.tracker.guess(self.points, self._theta)
        self._move_with_groups()
        self._heights.append(self._height(self._log_shared, self._log_own, self._log_data, self._guess))
        return self.points

    def replace_lost(self) -> Tensor:
        """Replace each chain that is caught far below by a copy of another. Returns whom each copies."""
        heights = torch.stack(self._heights[len(self._heights) // 2 :]).clamp(min=-1e30)
        levels = heights.mean(0)
        margin = _LOST + _LOST_SPREADS * heights.std(0, correction=0).median()
        sound = levels >= levels.quantile(0.75) - margin
        sources = torch.arange(self._count).where(sound, torch.multinomial(1.0 * sound, self._count, True))
        if not sound.all():
            self._start_at(self.points.at(sources))
        return sources

    def _start_at(self, points: Points) -> None:
        self.points = points
        self._theta, self._log_shared = self._joint.log_shared(points.shared)
        self._log_own = self._joint.log_own(points.own, self._theta)
        self._log_data = self._joint.log_data(points.own, self._theta)

    def _move_groups(self) -> None:
        joint = self._joint
        own = self.points.own
        moving = self.tracker.moving
        chances = own.new_tensor(_CHANCES if moving.all() else _DISCRETE_CHANCES)
        kinds = torch.multinomial(chances, own[..., 0].numel(), True).view(own.shape[:-1])
        before = self._guess.standardized(own[..., moving])
        lengths = torch.empty_like(own[..., :1]).uniform_(*map(math.log, _STEP_LENGTHS)).exp()
        stepped = before + lengths * torch.randn_like(before)
        after = student_draws(before).where(kinds[..., None] == _FRESH, stepped)
        proposed = own.clone()
        proposed[..., moving] = self._guess.placed(after)
        one, other = self._earlier[
            torch.randint(len(self._earlier), (2, *kinds.shape)), torch.arange(joint.groups)
        ]
        proposed = (own + one - other).where(kinds[..., None] == _LEAP, proposed)
        proposed = joint.own_draws(self._theta).where(kinds[..., None] == _PRIOR, proposed)
        log_own = joint.log_own(proposed, self._theta)
        log_data = joint.log_data(proposed, self._theta)
        gains = self._power * (log_data - self._log_data) + (log_own - self._log_own).where(
            kinds != _PRIOR, 0.0
        )
        gains += (student_log_prob(before) - student_log_prob(after)).where(kinds == _FRESH, 0.0)
        taken = _accepted(gains) & (log_own > -math.inf)
        self.points = Points(self.points.shared, proposed.where(taken[..., None], own))
        self._log_own = log_own.where(taken, self._log_own)
        self._log_data = log_data.where(taken, self._log_data)

    def _move_under_groups(self) -> None:
        shared, own = self.points
        proposed = shared + self._proposals.steps(self._count, ~self._joint.model.direct)
        theta, log_shared = self._joint.log_shared(proposed)
        log_own = self._joint.log_own(own, theta)
        taken = _accepted(log_shared - self._log_shared + (log_own - self._log_own).sum(1))
        self._take(taken, Points(proposed, own), theta, log_shared, log_own, self._log_data)

    def _move_with_groups(self) -> None:
        joint = self._joint
        shared, own = self.points
        mixture = self._proposals.mixture
        fresh = torch.rand(self._count) < self._fresh_share
        everywhere = torch.ones_like(joint.model.direct)
        # The shared parameters of a run have no other move, so they get half of the steps.
        allowed = joint.model.direct if joint.model.direct.any() and torch.rand(()) < 0.5 else everywhere
        stepped = shared + self._proposals.steps(self._count, allowed)
        proposed = mixture.sample(self._count).where(fresh[:, None], stepped)
        theta, log_shared = joint.log_shared(proposed)
        guess = self.tracker.guess(Points(proposed, own), theta)
        moved = own.clone()
        moved[..., self.tracker.moving] = guess.placed(
            self._guess.standardized(own[..., self.tracker.moving])
        )
        log_own = joint.log_own(moved, theta)
        log_data = joint.log_data(moved, theta)
        gains = self._height(log_shared, log_own, log_data, guess)
        gains -= self._height(self._log_shared, self._log_own, self._log_data, self._guess)
        taken = _accepted(gains + (mixture.log_prob(shared) - mixture.log_prob(proposed)).where(fresh, 0.0))
        self._fresh_moves += torch.stack([(taken & fresh).sum(), fresh.sum()])
        self._take(taken, Points(proposed, moved), theta, log_shared, log_own, log_data)
        self._guess = guess.where(taken, self._guess)

    def _height(self, log_shared: Tensor, log_own: Tensor, log_data: Tensor, guess: Guess) -> Tensor:
        """The log density of the shared parameters and of the groups' places within the guess."""
        return log_shared + (log_own + self._power * log_data + guess.log_volumes).sum(1)

    def _take(
        self,
        taken: Tensor,
        points: Points,
        theta: Tensor,
        log_shared: Tensor,
        log_own: Tensor,
        log_data: Tensor,
    ) -> None:
        rows = taken[:, None]
        self.points = Points(
            points.shared.where(rows, self.points.shared), points.own.where(rows[..., None], self.points.own)
        )
        self._theta = theta.where(rows, self._theta)
        self._log_shared = log_shared.where(taken, self._log_shared)
        self._log_own = log_own.where(rows, self._log_own)
        self._log_data = log_data.where(rows, self._log_data)


def student_draws(like: Tensor) -> Tensor:
    """Of the standard Student law on the last axis."""
    squares = torch.randn(*like.shape[:-1], _FREEDOM).square().mean(-1, keepdim=True)
    return torch.randn_like(like) / squares.sqrt()


def student_log_prob(standard: Tensor) -> Tensor:
    dim = standard.shape[-1]
    constant = (
        math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2) - dim / 2 * math.log(_FREEDOM * math.pi)
    )
    return constant - (_FREEDOM + dim) / 2 * (standard.square().sum(-1) / _FREEDOM).log1p()


def _accepted(log_ratios: Tensor) -> Tensor:
    return torch.rand_like(log_ratios).log() < log_ratios
