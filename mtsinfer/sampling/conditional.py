"""A density with some of its parameters held at given values."""

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import best_mixture, fit_mixture
from mtsinfer.priors import Prior
from mtsinfer.priors.from_draws import mixture_block
from mtsinfer.sampling.density import Density
from mtsinfer.sampling.importance import Target

_DRAWS, _FINAL_DRAWS, _COMPONENTS = 4000, 30_000, 16
# The search starts from the other parameters' own draws, spread this many times as widely.
_WIDER = 2.0


def conditional(density: Density, draws: Tensor, held: dict[int, float]) -> Density:
    """The density of the parameters that are not ``held``. ``draws`` are those of the whole ``density``."""
    others = [column for column in range(draws.shape[1]) if column not in held]
    support = density.support[others]
    point = draws[0].index_put((torch.tensor(list(held)),), draws.new_tensor(list(held.values())))

    def whole(theta: Tensor) -> Tensor:
        return point.expand(len(theta), -1).index_copy(1, torch.tensor(others), theta)

    def allows(theta: Tensor) -> Tensor:
        return density.permits(whole(theta))

    free = support.scatter(draws[:_DRAWS, others])
    normal = fit_mixture(free, torch.ones_like(free[:, 0]), 1, 0).widened(_WIDER)
    start = Prior([mixture_block(normal, support)], [str(column) for column in others])
    target = Target(start, lambda theta: density.log_prob(whole(theta)) - start.log_prob(theta))
    if not allows(start.sample(_FINAL_DRAWS)).any():
        raise InputError(
            "With these values the prior allows none of the others that the posterior has. Change them."
        )
    # Each discrete value takes many evaluations of the flow.
    share = 4 if density.support.discrete else 1
    mixture = target.approach(None, _DRAWS // share, 1.0, _COMPONENTS)
    weighted = target.draw(mixture, _FINAL_DRAWS // share, 1.0)
    flow = PosteriorFlow(support.free_dim)
    flow.rebase(best_mixture(weighted.free, weighted.weights))
    result = Density(flow, support, None if density.allows is None and density.fence is None else allows)
    free, log_q = result.free_draws(_DRAWS)
    return result.corrected(support.constrain(free)[0], target.log_density(free) - log_q)
