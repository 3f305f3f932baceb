"""The coordinates in which a recursion moves: θ itself in a box, or free coordinates under a prior."""

from typing import Any

import torch
from torch import Tensor

from mtsinfer.approximation.newton import Slope
from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.estimators.model import PROBES
from mtsinfer.differentiable.estimators.precision import derivative, finite_or_lowest
from mtsinfer.differentiable.search import guesses, plain_guesses


class BoxSpace:
    """Points are θ. ``box`` holds the points, and ``theta_box`` the parameters."""

    def __init__(self, box: Box, observed: Tensor) -> None:
        self.box = self.theta_box = box
        self._observed = observed

    def theta(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """θ at the points, and the log prior density of the points."""
        return points, points.new_zeros(points.shape[:-1])

    def points(self, theta: Tensor) -> Tensor:
        return theta

    def probes(self) -> Tensor:
        """A few θ at which the model is likely to be defined."""
        return plain_guesses(self.theta_box, PROBES)

    def propose(self, count: int) -> Tensor:
        return guesses(self.theta_box, self._observed, count)

    def chain(self, points: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior at ``(P, f)`` and the log joint's gradient, given the likelihood's score in θ."""
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            theta, log_prior = self.theta(points)
            return log_prior.detach(), derivative((theta * scores).sum(-1) + log_prior, points)


class PriorSpace(BoxSpace):
    """Points are the free coordinates of a prior's support."""

    def __init__(self, prior: Any, observed: Tensor) -> None:
        super().__init__(Box(prior.support.lower, prior.support.upper), observed)
        self.box = Box(*([end] * prior.support.free_dim for end in (-torch.inf, torch.inf)))
        self._prior = prior

    def theta(self, points: Tensor) -> tuple[Tensor, Tensor]:
        theta, log_slope = self._prior.support.constrain(points)
        return theta, self._prior.log_prob(theta) + log_slope

    def points(self, theta: Tensor) -> Tensor:
        return self._prior.support.unconstrain(theta)

    def probes(self) -> Tensor:
        return self._prior.sample(PROBES) if self._prior.support.simplex else super().probes()

    def propose(self, count: int) -> Tensor:
        theta = self._prior.sample(count)
        if not self._prior.support.simplex:
            # A vague prior's own draws are all far from the data.
            theta[1::2] = super().propose(count // 2)
        return self.points(theta)


class LogJoint:
    """A simulated log-likelihood plus the log prior, as a function of a space's points."""

    def __init__(self, likelihood: Any, space: BoxSpace) -> None:
        self._likelihood = likelihood
        self._space = space

    def value(self, points: Tensor) -> Tensor:
        theta, log_prior = self._space.theta(points)
        return finite_or_lowest(self._value(theta) + log_prior)

    def slope(self, points: Tensor) -> Slope:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            theta, _ = self._space.theta(points)
            jacobian = torch.stack([derivative(column, points) for column in theta.unbind(-1)], 1)
        value, scores, outer = self._likelihood.slope(theta.detach())
        log_prior, gradient = self._space.chain(points, scores)
        return Slope(finite_or_lowest(value + log_prior), gradient, jacobian.mT @ outer @ jacobian)

    def _value(self, theta: Tensor) -> Tensor:
        """A search tries θ at which a model may raise, as for a covariance that is not positive.

        Those are out.
        """
        try:
            return self._likelihood.value(theta)
        except ValueError:
            if len(theta) == 1:
                return theta.new_full((1,), -torch.inf)
            return torch.cat([self._value(half) for half in theta.chunk(2)])
