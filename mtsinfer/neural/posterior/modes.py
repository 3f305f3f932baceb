"""The separate modes of a posterior: groups of its mixture's components with no valley between them."""

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.mixture import Mixture
from mtsinfer.priors.support import Support

# In nats: two points lie in separate modes where the density between them falls this far below both.
_VALLEY = 3.0
_BETWEEN = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64)
# A component with less mass is a stray one in a tail, and joins the nearest mode.
_LEAST_MASS = 0.005


def separated(mixture: Mixture, pairs: Tensor, support: Support) -> Tensor:
    """Whether a valley lies between the two components in each row of ``pairs``."""
    first, second = mixture.means[pairs].unbind(1)
    between = first.lerp(support.on_one_winding(second, first), _BETWEEN[:, None, None])
    lowest = support.folded(mixture.log_prob, between.flatten(0, 1)).view(len(_BETWEEN), -1).amin(0)
    return lowest <= support.folded(mixture.log_prob, mixture.means)[pairs].amin(1) - _VALLEY


def mode_labels(flow: PosteriorFlow, free: Tensor, support: Support) -> Tensor:
    """Which mode each of the flow's draws lies in, counted from 0."""
    mixture = flow.as_mixture()
    heavy = mixture.log_weights.exp() >= _LEAST_MASS
    mixture = Mixture(mixture.log_weights[heavy], mixture.means[heavy], mixture.factors[heavy])
    count = len(mixture.means)
    if count == 1:
        return torch.zeros(len(free), dtype=torch.long)
    pairs = torch.combinations(torch.arange(count))
    joined = torch.zeros(count, count)
    joined[tuple(pairs.T)] = (~separated(mixture, pairs, support)).float()
    modes = torch.from_numpy(connected_components(joined.numpy(), directed=False)[1]).long()
    parts = zip(mixture.log_weights.split(1), mixture.means.split(1), mixture.factors.split(1), strict=True)
    return modes[torch.stack([Mixture(*part).log_prob(free) for part in parts]).argmax(0)].unique(
        return_inverse=True
    )[1]
