"""Proposals for the shared parameters, shaped by the chains' earlier draws."""

import math

import torch
from torch import Tensor

from mtsinfer.flows.mixture import Mixture, fit_mixture, parameters_per_component
from mtsinfer.groups.tracker import robust_moments

# In standard deviations of the draws: the lengths of a step are spread evenly over the logs of this range.
_SHORTEST_STEP = 0.2
_LONGEST_STEP = 4.0
# While the chains are far from their target, that range reaches this many times further either way.
_SEARCHING = 5.0
# This share of the fresh draws is so many times wider, so that no chain is caught in a tail.
_WIDE_SHARE = 0.15
_WIDENING = 2.0
# A component needs this many independent draws for each of its numbers.
_DRAWS_PER_NUMBER = 4
_MOST_COMPONENTS = 6
_ITERATIONS = 12


class Proposals:
    """From ``draws`` ``(n, D)`` that are worth ``effective`` independent ones."""

    def __init__(self, draws: Tensor, effective: float, searching: bool) -> None:
        centre, self._factor = robust_moments(draws)
        self._reach = _SEARCHING if searching else 1.0
        count = min(
            int(effective / _DRAWS_PER_NUMBER / parameters_per_component(len(centre))), _MOST_COMPONENTS
        )
        core = (
            fit_mixture(draws, torch.ones_like(draws[:, 0]), count, _ITERATIONS)
            if count > 1
            else Mixture(centre.new_zeros(1), centre[None], self._factor[None])
        )
        shares = core.log_weights + core.log_weights.new_tensor([[1 - _WIDE_SHARE], [_WIDE_SHARE]]).log()
        factors = torch.cat([core.factors, _WIDENING * core.factors])
        self.mixture = Mixture(shares.flatten(), core.means.repeat(2, 1), factors)

    def steps(self, count: int, allowed: Tensor) -> Tensor:
        """``(count, D)`` symmetric steps in the ``allowed`` coordinates: half in one, and half in all."""
        free = allowed.nonzero()[:, 0]
        # Given the other coordinates, those that move have the inverse of their block of the precision.
        precision = torch.cholesky_inverse(self._factor)[free][:, free]
        root = torch.linalg.cholesky_ex(precision)[0]
        noise = torch.randn(len(free), count, dtype=torch.float64)
        together = torch.linalg.solve_triangular(root.T, noise, upper=True).T / math.sqrt(len(free))
        chosen = torch.randint(len(free), (count, 1)) == torch.arange(len(free))
        alone = chosen * noise.T * precision.diagonal().rsqrt()
        ends = math.log(_SHORTEST_STEP / self._reach), math.log(_LONGEST_STEP * self._reach)
        lengths = noise.new_empty(count, 1).uniform_(*ends).exp()
        steps = lengths * together.where(torch.rand(count, 1) < 0.5, alone).nan_to_num(0, 0, 0)
        return steps.new_zeros(count, len(allowed)).index_copy(1, free, steps)
