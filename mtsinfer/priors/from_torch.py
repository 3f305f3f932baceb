"""A torch distribution of any shape as a flat float64 block with its true bounds."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.listed import listed_block
from mtsinfer.priors.support import Support, support_of
from mtsinfer.seeding import seeded


def states_support(distribution: td.Distribution) -> bool:
    try:
        return distribution.support is not None and not constraints.is_dependent(distribution.support)
    except NotImplementedError:
        return False


def torch_block(original: td.Distribution, label: str) -> Block:
    shape = original.batch_shape + original.event_shape
    if isinstance(original, td.Categorical) and not shape:
        chances = original.probs.tolist()
        return listed_block(range(len(chances)), chances, label, [str(each) for each in range(len(chances))])
    support = _torch_support(original, shape, label)
    with seeded(0):
        example = original.sample((2,))
    wide, like = widened(original), example.cpu().double()
    try:
        wide.log_prob(like)
    except RuntimeError:
        # It holds a network or the like, which stays in its own precision and on its own device.
        wide, like = original, example

    def sample(count: int) -> Tensor:
        return wide.sample((count,)).reshape(count, shape.numel()).cpu().double()

    def log_prob(theta: Tensor) -> Tensor:
        values = wide.log_prob(theta.to(like).reshape(len(theta), *shape))
        return values.reshape(len(theta), original.batch_shape.numel()).sum(-1).cpu().double()

    return Block(support, sample, log_prob, example.dtype == torch.float64, fills=not support.discrete)


def widened(value: Any) -> Any:
    """A float64 copy on the CPU that does not check its arguments, which :class:`Prior` has done."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if type(value) in (list, tuple):
        return type(value)(map(widened, value))
    if isinstance(value, td.Distribution | td.Transform) and not isinstance(value, torch.nn.Module):
        twin = copy.copy(value)
        # A plain transform's `_inv` is a weak reference to the original's inverse; copying has dropped it.
        inverse = {"_inv": value._inv} if isinstance(value, td.transforms._InverseTransform) else {}
        vars(twin).update({name: widened(part) for name, part in (vars(twin) | inverse).items()})
        vars(twin)["_validate_args"] = False
        return twin
    return value


def _torch_support(distribution: td.Distribution, shape: torch.Size, label: str) -> Support:
    if distribution.support is constraints.simplex and shape.numel() == shape[-1]:
        return Support(torch.zeros(shape[-1]).double(), torch.ones(shape[-1]).double(), simplex=True)
    lower, upper = bounds_of(widened(distribution), label)
    whole = distribution.support.is_discrete  # type: ignore[union-attr]
    return support_of(lower.reshape(-1).clone(), upper.reshape(-1).clone(), whole, _is_circular(distribution))


def _is_circular(distribution: Any) -> bool:
    """Whether it is a von Mises distribution or a mixture of such, perhaps in other units."""
    if isinstance(distribution, td.Independent):
        return _is_circular(distribution.base_dist)
    if isinstance(distribution, td.MixtureSameFamily):
        return _is_circular(distribution.component_distribution)
    if isinstance(distribution, td.TransformedDistribution):
        rescaled = all(isinstance(transform, td.AffineTransform) for transform in distribution.transforms)
        return rescaled and _is_circular(distribution.base_dist)
    return isinstance(distribution, td.VonMises)


def bounds_of(distribution: Any, label: str) -> tuple[Tensor, Tensor]:
    """The box that holds the draws, which torch's ``support`` overstates for derived distributions."""
    shape = distribution.batch_shape + distribution.event_shape
    if isinstance(distribution, td.Independent):
        return bounds_of(distribution.base_dist, label)
    if isinstance(distribution, td.MixtureSameFamily):
        lower, upper = bounds_of(distribution.component_distribution, label)
        axis = -1 - len(distribution.event_shape)
        return lower.amin(axis), upper.amax(axis)
    stated = constraints.interval(-math.pi, math.pi) if isinstance(distribution, td.VonMises) else None
    lower, upper = _box(stated or distribution.support, shape, label)
    # Subclasses such as Gumbel state their own support, and build on a clipped uniform that understates it.
    if _inherits_support(distribution):
        ends = torch.stack(bounds_of(distribution.base_dist, label))
        if all(transform.domain.event_dim == 0 for transform in distribution.transforms):
            for transform in distribution.transforms:
                ends = transform(ends) if transform.bijective else ends * math.nan
            lower, upper = lower.fmax(ends.amin(0)), upper.fmin(ends.amax(0))
    return lower, upper


def _inherits_support(distribution: Any) -> bool:
    owner = next(cls for cls in type(distribution).__mro__ if "support" in vars(cls))
    return owner is td.TransformedDistribution


def _box(constraint: Any, shape: torch.Size, label: str) -> tuple[Tensor, Tensor]:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    if constraint is constraints.boolean:
        constraint = constraints.integer_interval(0, 1)
    if isinstance(constraint, constraints.cat) and len(shape) == 1:
        pieces = zip(constraint.cseq, constraint.lengths, strict=True)
        lowers, uppers = zip(*(_box(part, torch.Size([size]), label) for part, size in pieces), strict=True)
        return torch.cat(lowers), torch.cat(uppers)
    if not (constraint is constraints.real or {"lower_bound", "upper_bound"} & set(vars(constraint))):
        raise InputError(
            f"{label} has the support {constraint}, which is neither a box nor one simplex. "
            "Put the prior on free parameters, and build the constrained value inside the simulator."
        )
    ends = getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)
    lower, upper = (torch.as_tensor(end, dtype=torch.float64).expand(shape) for end in ends)
    return lower, upper
