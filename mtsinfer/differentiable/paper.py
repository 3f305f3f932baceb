"""Algorithms 1 and 2 of Li and Peng (https://arxiv.org/abs/2411.12995), with the constants of section 5.

Each algorithm is a state, a step and a loop, and the numbers in the comments are the lines of the paper's
boxes. A ``schedule`` gives each iteration's number k, from 1, and its batch size N. The leading axis R holds
independent replications: a fit has one, and the paper's tables have many.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from mtsinfer.approximation.projections import Box
from mtsinfer.approximation.schedules import StepSizes
from mtsinfer.differentiable.budgets import Schedule
from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.estimators.pilot import Estimator
from mtsinfer.differentiable.spaces import BoxSpace

# α_k, on the fast timescale.
ALPHA = StepSizes(10.0, 0.55)
# β_k, on the slow one in section 5.1...
BETA_MLE = StepSizes(0.5)
# ...and in section 5.2.
BETA_NESTED = StepSizes(1.0)
# Λ, the feasible set of section 5.2.
MEANS = (-1.0, 10.0)
VARIANCES = (0.01, 2.0)
# θ₀ lies this share of the way into the box, as 0.8 does in [0.5, 2].
_FIRST_SHARE = 0.2
# A root that is a whole number must not be rounded to its neighbour.
_ROUNDING = 1e-6


class Split(NamedTuple):
    """K iterations, each of N draws for each of M outer samples."""

    iterations: int
    batch: int
    outer: int = 1


def mle_split(budget: int, two_timescales: bool) -> Split:
    """Section 5.1's constants for Theorem 10 and Proposition 8: 4 Γ^⅓ is MTS's batch and STS's length."""
    few = min(int(4 * budget ** (1 / 3) + _ROUNDING), budget)
    return Split(budget // few, few) if two_timescales else Split(few, budget // few)


def nested_split(budget: int, two_timescales: bool) -> Split:
    """Section 5.2's constants for Theorem 11 and Proposition 9: M = Γ^¼ / 4, with 12 Γ^¼ and Γ^½ / 3."""
    outer = max(int(budget**0.25 / 4 + _ROUNDING), 1)
    few = math.ceil(12 * budget**0.25 - _ROUNDING)
    many = min(math.ceil(budget**0.5 / 3), budget // (outer * few))
    return Split(many, few, outer) if two_timescales else Split(few, many, outer)


class Inputs(NamedTuple):
    """Line 1 of both boxes: the source of G₁ and G₂, the data, and Θ or the prior.

    Without ``two_timescales`` an algorithm is its baseline, STS, which puts G₁ / G₂ in the place of D.
    """

    estimator: Estimator
    sample: Sample
    space: BoxSpace
    two_timescales: bool


def fast_step(scores: Tensor, batch: Batch, k: int, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """Equation (6), for P values of θ: from D_k ``(P, T, d)`` to D_{k+1}, and the sum E D_k ``(P, d)``."""
    if not inputs.two_timescales:
        return batch.ratio, inputs.sample.weights @ batch.ratio
    residual = batch.log_scale.exp()[..., None] * (batch.gradient - batch.density[..., None] * scores)
    return scores + ALPHA.size(k) * residual, inputs.sample.weights @ scores


# Algorithm 1: maximum likelihood


class MleState(NamedTuple):
    """θ ``(R, d)``, and D ``(R, T, d)``, which tracks each observation's score ∇ log p(y; θ)."""

    theta: Tensor
    scores: Tensor


def first_theta(box: Box) -> Tensor:
    """θ₀, where none is given."""
    return box.lower.lerp(box.upper, _FIRST_SHARE)


def mle_step(state: MleState, batch: Batch, k: int, inputs: Inputs) -> tuple[MleState, Tensor]:
    """Line 4: the next state, and the score E D_k that moved θ."""
    # D ← D + α (G₁ − G₂ D)
    scores, total = fast_step(state.scores, batch, k, inputs)
    # θ ← Π(θ + β E D)
    theta = inputs.space.box.project(state.theta + BETA_MLE.size(k) * total.nan_to_num(0.0))
    return MleState(theta, scores), total


def algorithm_1(
    state: MleState, schedule: Schedule, inputs: Inputs
) -> Iterator[tuple[MleState, Tensor, Batch]]:
    """Yield the state, E D_k and the batch of each iteration. The last θ is the estimate."""
    for k, count in schedule:  # 2
        batch = inputs.estimator.batch(state.theta, inputs.sample, count)  # 3
        state, total = mle_step(state, batch, k, inputs)  # 4
        yield state, total, batch


# Algorithm 2: a variational posterior, q = N(mean, variance)


class NestedState(NamedTuple):
    """λ = (mean, variance), each ``(R, d)``, and D ``(R · M, T, d)``: a tracker for each outer sample."""

    mean: Tensor
    variance: Tensor
    scores: Tensor

    def points(self, noise: Tensor) -> Tensor:
        """θ(u; λ) ``(R · M, d)`` at the outer samples u ``(R, M, d)``, in the prior's free coordinates."""
        return (self.mean[:, None] + self.variance.sqrt()[:, None] * noise).flatten(0, 1)


def nested_step(
    state: NestedState, noise: Tensor, batch: Batch, k: int, inputs: Inputs
) -> tuple[NestedState, Tensor]:
    """Line 6: the next state, and the scores E D_k at the outer samples."""
    # D ← D + α (G₁ − G₂ D)
    scores, totals = fast_step(state.scores, batch, k, inputs)
    # E D + ∇ log p(θ) − ∇ log q(θ)
    joint = inputs.space.chain(state.points(noise), totals)[1]
    sd = state.variance.sqrt()[:, None]
    residual = (joint.view_as(noise) + noise / sd).nan_to_num(0.0)
    # λ ← Π(λ + β · the mean of ∇_λ θ · residual), where ∇_λ θ = (1, u / 2 sd)
    mean = state.mean + BETA_NESTED.size(k) * residual.mean(1)
    variance = state.variance + BETA_NESTED.size(k) * (residual * noise / (2 * sd)).mean(1)
    mean = mean.nan_to_num(0.0).clamp(*MEANS)
    variance = variance.nan_to_num(1.0).clamp(*VARIANCES)
    return NestedState(mean, variance, scores), totals


def algorithm_2(
    state: NestedState, noise: Tensor, schedule: Schedule, inputs: Inputs
) -> Iterator[tuple[NestedState, Tensor]]:
    """Yield the state and E D_k of each iteration. ``noise`` holds the fixed outer samples of line 2."""
    for k, count in schedule:  # 3
        theta = inputs.space.theta(state.points(noise))[0]  # 4
        batch = inputs.estimator.batch(theta, inputs.sample, count)  # 5
        state, totals = nested_step(state, noise, batch, k, inputs)  # 6
        yield state, totals
