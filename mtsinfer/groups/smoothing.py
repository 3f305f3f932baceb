"""A density from the draws of chains."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import fit_mixture, parameters_per_component
from mtsinfer.priors.support import Support
from mtsinfer.sampling.density import Density

# A component needs this many independent draws for each of its numbers.
_DRAWS_PER_NUMBER = 3
_LEAST_DRAWS_PER_COMPONENT = 80
_MOST_COMPONENTS = 16
_ITERATIONS = 30
_MOST_DRAWS = 20_000
# So many draws of the mixture show how much it gives to each discrete value.
_CORRECTING_DRAWS = 20_000


def fitted_flow(free: Tensor, effective: float, most: int = _MOST_COMPONENTS) -> PosteriorFlow:
    """A mixture with the mean and the covariance of draws that are worth ``effective`` independent ones."""
    free = free[torch.randperm(len(free))[:_MOST_DRAWS]].double()
    needed = max(_DRAWS_PER_NUMBER * parameters_per_component(free.shape[1]), _LEAST_DRAWS_PER_COMPONENT)
    weights = torch.ones_like(free[:, 0])
    flow = PosteriorFlow(free.shape[1])
    latent = flow.recentre(free, weights)
    flow.rebase(fit_mixture(latent, weights, max(min(int(effective / needed), most), 1), _ITERATIONS))
    return flow.requires_grad_(False)


@torch.no_grad()
def smoothed(
    free: Tensor, support: Support, effective: float, allows: Callable[[Tensor], Tensor] | None = None
) -> Density:
    """Each discrete value keeps the share that it has among the draws ``free``."""
    density = Density(fitted_flow(free, effective), support, allows)
    if density.fills and not support.discrete:
        return density
    wanted = support.constrain(free.double())[0]
    theta = support.constrain(density.free_draws(_CORRECTING_DRAWS)[0])[0]
    log_weights = torch.zeros_like(theta[:, 0])
    for column in support.discrete:
        values, places = torch.cat([theta[:, column], wanted[:, column]]).unique(return_inverse=True)
        given, asked = (
            part.bincount(minlength=len(values)) for part in places.split([len(theta), len(wanted)])
        )
        log_weights += (asked / given).clamp(min=1e-9).log()[places[: len(theta)]]
    return density.corrected(theta, log_weights)
