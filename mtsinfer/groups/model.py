"""What a pooled fit knows before it simulates: both levels of the prior, and what the simulator takes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mtsinfer.data.measurement import Measurement
from mtsinfer.flows.mixture import fit_mixture
from mtsinfer.priors import Prior
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.hierarchy import Hierarchy
from mtsinfer.priors.support import Support
from mtsinfer.seeding import seeded

# The prior of a run's parameters is described by a mixture of so many components, fitted to so many draws.
_COMPONENTS = 4
_DRAWS = 4000
_ITERATIONS = 10


@dataclass(frozen=True)
class Model:
    """Attributes:
    taken: the places of a run's parameters among the shared ones and then a group's own. The sizes of the
        ``noise`` come last.
    """

    hierarchy: Hierarchy
    taken: list[int]
    noise: Measurement | None = None

    @cached_property
    def names(self) -> list[str]:
        """Those of a run's parameters."""
        both = [*self.hierarchy.shared.names, *self.hierarchy.names]
        return [both[place] for place in self.taken]

    @cached_property
    def support(self) -> Support:
        return Support.joined([self.hierarchy.shared.support, self.hierarchy.support])[self.taken]

    @cached_property
    def direct(self) -> Tensor:
        """Marks the unconstrained shared coordinates that act on a run, and not only through the groups."""
        support = self.hierarchy.shared.support
        marks = torch.tensor([place in self.taken for place in range(len(support.lower))])
        return marks.any().expand(support.free_dim) if support.simplex else marks[support.varying]

    def inputs(self, shared: Tensor, own: Tensor) -> Tensor:
        """A run's parameters, from ``own`` ``(..., q)`` and ``shared`` values that broadcast to it."""
        return torch.cat([shared.expand(*own.shape[:-1], -1), own], -1)[..., self.taken]

    def from_prior(self, constants: Tensor) -> Tensor:
        """A run's parameters for each row of ``constants``."""
        shared = self.hierarchy.shared.sample(len(constants))
        return self.inputs(shared, self.hierarchy.sample(shared, constants))

    def run_prior(self, constants: Tensor) -> Prior:
        """The prior of a run's parameters in any group. Its density is rough, and only guides training."""

        def sample(count: int) -> Tensor:
            return self.from_prior(constants[torch.randint(len(constants), (count,))])

        with seeded(0, "run prior"):
            free = self.support.scatter(sample(_DRAWS))
            mixture = fit_mixture(free, torch.ones_like(free[:, 0]), _COMPONENTS, _ITERATIONS)
        block = Block(
            self.support,
            sample,
            lambda theta: self.support.log_density(mixture.log_prob, theta),
            self.hierarchy.dtype == torch.float64,
        )
        return Prior([block], self.names)
