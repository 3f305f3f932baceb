"""One interface over the ways to state a prior: torch and scipy distributions, alone or by name."""

import copy
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

from mtsinfer.errors import InputError
from mtsinfer.flows.support import Support
from mtsinfer.seeding import seeded

# Further from zero than this many spreads, float32 resolves a parameter too coarsely for a narrow posterior.
_LARGE_OFFSET = 1e3


@dataclass(frozen=True)
class _Block:
    """Parameters that are independent of the others, as flat float64 vectors on the CPU."""

    support: Support
    sample: Callable[[int], Tensor]
    log_prob: Callable[[Tensor], Tensor]
    float64: bool

    @property
    def dim(self) -> int:
        return len(self.support.lower)


class Prior:
    """A density over named parameters. ``dtype`` is the precision in which the simulator gets them."""

    def __init__(self, blocks: Sequence[_Block], names: Sequence[str]) -> None:
        self._blocks = blocks
        self.names = list(names)
        self.dim = len(self.names)
        simplex = any(block.support.simplex for block in blocks)
        if simplex and len(blocks) > 1:
            raise InputError("A prior on the simplex must stand alone. Use Gamma weights and normalize them.")
        lower = torch.cat([block.support.lower for block in blocks])
        self.support = Support(lower, torch.cat([block.support.upper for block in blocks]), simplex)
        with seeded(0):
            self._draws = self.sample(64)
        if not self.support.contains(self._draws).all():
            raise InputError("The prior draws values that are infinite or outside its support. Check it.")
        low, self._middle, high = self._draws.quantile(torch.tensor([0.1, 0.5, 0.9]).double(), dim=0)
        if simplex:
            self._middle = self._draws.mean(0)
        offset = bool((self._middle.abs() > _LARGE_OFFSET * (high - low)).any())
        self.dtype = torch.float64 if offset or any(block.float64 for block in blocks) else torch.float32

    def sample(self, count: int) -> Tensor:
        """``(count, d)`` float64 draws from the global random state."""
        return torch.cat([block.sample(count) for block in self._blocks], -1)

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density at ``(..., d)``: differentiable, and −∞ outside the support."""
        flat = theta.cpu().double().reshape(-1, self.dim)
        inside = self.support.contains(flat)
        # A point outside would put NaN into the gradient even where its value is not used.
        parts = torch.where(inside[:, None], flat, self._middle).split([b.dim for b in self._blocks], -1)
        total = torch.stack(
            [block.log_prob(part) for block, part in zip(self._blocks, parts, strict=True)]
        ).sum(0)
        total = torch.where(inside & ~total.isnan(), total, -math.inf)
        return total.reshape(theta.shape[:-1]).to(theta.device)

    def fingerprint(self) -> str:
        """A digest of how the prior behaves, rounded so that processors agree on it."""
        draws = self._draws[:4]
        words = [f"{value:.11e}" for value in draws.flatten().tolist()]
        words += [f"{value:.4e}" for value in self.log_prob(draws).tolist()]
        return hashlib.sha256(repr((self.names, words)).encode()).hexdigest()


def as_prior(prior: Any, names: Sequence[str] | None = None) -> Prior:
    """Accept a distribution, a dict or list of them, or a posterior. ``names`` are the simulator's."""
    if isinstance(prior, Prior):
        return prior
    names = list(names or [])
    if isinstance(prior, Mapping):
        blocks, own = _named_blocks(prior, names)
    else:
        parts = prior if isinstance(prior, list | tuple) else [prior]
        blocks, own = [_block(part, "The prior") for part in parts], list(getattr(prior, "names", []))
    dim = sum(block.dim for block in blocks)
    if dim == 0:
        raise InputError("The prior is empty. Give a distribution for each parameter.")
    if names and len(names) != dim:
        raise InputError(
            f"The prior has {dim} parameters, but the simulator takes {len(names)} ({', '.join(names)}). "
            "Give one distribution for each."
        )
    if len(set(own)) < len(own):
        raise InputError(f"The prior's names repeat: {', '.join(own)}. Rename one.")
    if any(name in names and name != expected for name, expected in zip(own, names, strict=False)):
        raise InputError(
            f"The prior names {own}, but the simulator takes {names}. Use the simulator's names."
        )
    return Prior(blocks, own or names or [f"theta_{index + 1}" for index in range(dim)])


def _named_blocks(prior: Mapping[Any, Any], names: list[str]) -> tuple[list[_Block], list[str]]:
    keys = names if set(names) == set(prior) else list(prior)
    blocks = [_block(prior[key], f"The prior of {key!r}") for key in keys]
    own = [
        str(key) if block.dim == 1 else f"{key}_{index + 1}"
        for key, block in zip(keys, blocks, strict=True)
        for index in range(block.dim)
    ]
    return blocks, own


def _block(source: Any, label: str) -> _Block:
    if isinstance(source, td.Distribution):
        return _torch_block(source, label)
    if isinstance(getattr(source, "support", None), Support):
        return _Block(
            source.support,
            lambda count: source.sample((count,)).cpu().double(),
            lambda theta: source.log_prob(theta).double(),
            source.dtype == torch.float64,
        )
    if type(source).__module__.startswith("scipy.stats") or hasattr(source, "rvs"):
        return _scipy_block(source, label)
    raise InputError(
        f"{label} is {source!r}, which is no distribution. Give one such as torch.distributions.Uniform(0, 1) "
        "or scipy.stats.gamma(2)."
    )


def _discrete(label: str) -> InputError:
    return InputError(f"{label} is discrete. Give a continuous one, and round inside the simulator.")


def _torch_block(original: td.Distribution, label: str) -> _Block:
    shape = original.batch_shape + original.event_shape
    try:
        support = _torch_support(original, shape, label)
    except NotImplementedError:
        raise InputError(f"{label} does not state its support. Give its class a `support`.") from None
    with seeded(0):
        example = original.sample((2,))
    wide, like = _widened(original), example.cpu().double()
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

    return _Block(support, sample, log_prob, example.dtype == torch.float64)


def _widened(value: Any) -> Any:
    """A float64 copy on the CPU that does not check its arguments, which :class:`Prior` has done."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    if isinstance(value, td.Distribution | td.Transform) and not isinstance(value, torch.nn.Module):
        twin = copy.copy(value)
        # A plain transform's `_inv` is a weak reference to the original's inverse; copying has dropped it.
        inverse = {"_inv": value._inv} if isinstance(value, td.transforms._InverseTransform) else {}
        vars(twin).update({name: _widened(part) for name, part in (vars(twin) | inverse).items()})
        vars(twin)["_validate_args"] = False
        return twin
    return value


def _torch_support(distribution: td.Distribution, shape: torch.Size, label: str) -> Support:
    if distribution.support is None:
        raise NotImplementedError
    if distribution.support.is_discrete:
        raise _discrete(label)
    if distribution.support is constraints.simplex and shape.numel() == shape[-1]:
        return Support(torch.zeros(shape[-1]).double(), torch.ones(shape[-1]).double(), simplex=True)
    lower, upper = _bounds(_widened(distribution), label)
    return Support(lower.reshape(-1).clone(), upper.reshape(-1).clone())


def _bounds(distribution: Any, label: str) -> tuple[Tensor, Tensor]:
    """The smallest box that holds the draws, which torch's ``support`` overstates for derived distributions."""
    shape = distribution.batch_shape + distribution.event_shape
    if isinstance(distribution, td.Independent):
        return _bounds(distribution.base_dist, label)
    if isinstance(distribution, td.MixtureSameFamily):
        lower, upper = _bounds(distribution.component_distribution, label)
        axis = -1 - len(distribution.event_shape)
        return lower.amin(axis), upper.amax(axis)
    stated = constraints.interval(-math.pi, math.pi) if isinstance(distribution, td.VonMises) else None
    lower, upper = _box(stated or distribution.support, shape, label)
    # Subclasses such as Gumbel state their own support, and build on a clipped uniform that understates it.
    if _inherits_support(distribution):
        ends = torch.stack(_bounds(distribution.base_dist, label))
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


def _scipy_block(frozen: Any, label: str) -> _Block:
    if hasattr(frozen, "pmf") and not hasattr(frozen, "pdf"):
        raise _discrete(label)
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return _torch_block(td.MultivariateNormal(torch.tensor(frozen.mean), torch.tensor(frozen.cov)), label)
    if type(frozen).__name__ == "dirichlet_frozen":
        return _torch_block(td.Dirichlet(torch.tensor(frozen.alpha).double()), label)
    try:
        quantile = frozen.ppf if hasattr(frozen, "ppf") else frozen.icdf
        middle, spread = quantile(0.5), quantile(0.75) - quantile(0.25)
        ends = frozen.support()
    except (AttributeError, TypeError) as error:
        raise InputError(
            f"{label} cannot be used ({error}). Give one such as scipy.stats.gamma(2)."
        ) from None
    if np.ndim(middle) > 1 or not np.all(np.isfinite(middle) & (spread > 0)):
        raise InputError(f"{label} has invalid arguments. Check them; scipy's uniform takes (start, width).")
    if np.any(np.isinf(frozen.logpdf(middle)) & (frozen.logpdf(middle) > 0)):
        raise _discrete(label)
    if getattr(getattr(frozen, "dist", None), "name", "") == "vonmises":
        ends = middle - math.pi, middle + math.pi
    lower, upper = (torch.tensor(np.broadcast_to(end, np.shape(middle))).double().reshape(-1) for end in ends)
    support = Support(lower, upper)

    def sample(count: int) -> Tensor:
        uniform = torch.rand(count, len(lower), dtype=torch.float64).clamp(min=2**-54)
        return torch.as_tensor(quantile(uniform.numpy()))

    return _Block(support, sample, partial(_scipy_log_prob, frozen.logpdf, support, spread), float64=True)


def _scipy_log_prob(logpdf: Callable[..., Any], support: Support, spread: Any, theta: Tensor) -> Tensor:
    """scipy's value, with a central difference as its gradient."""
    at = theta.detach().numpy()
    with np.errstate(all="ignore"):
        value = torch.as_tensor(logpdf(at))
        if not theta.requires_grad:
            return value.sum(-1)
        room = np.minimum(at - support.lower.numpy(), support.upper.numpy() - at)
        step = np.maximum(1e-5 * np.minimum(spread, room), np.spacing(np.abs(at)))
        slope = (logpdf(at + step) - logpdf(at - step)) / ((at + step) - (at - step))
    return (value + torch.as_tensor(slope).nan_to_num(0.0, 0.0, 0.0) * (theta - theta.detach())).sum(-1)
