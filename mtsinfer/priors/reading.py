"""The ways in which people state a prior."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor
from torch import distributions as td

from mtsinfer.errors import InputError
from mtsinfer.names import places, renamed, shown
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.dependent import dependent_block, named_arguments
from mtsinfer.priors.from_draws import table_block
from mtsinfer.priors.from_object import object_block
from mtsinfer.priors.from_scipy import scipy_block
from mtsinfer.priors.from_torch import states_support, torch_block
from mtsinfer.priors.listed import choice_block, constant_block
from mtsinfer.priors.per_group import PerGroup
from mtsinfer.priors.prior import Prior
from mtsinfer.priors.support import Support
from mtsinfer.seeding import seeded

# A function of other parameters is tried on this many draws of them.
EXAMPLES = 2003


def as_prior(prior: Any, names: Sequence[str] | None = None, constraint: Any = None) -> Prior:
    """Accept a distribution, a dict or list of them, a table of draws or a posterior.

    ``names`` are the simulator's.
    """
    if isinstance(prior, Prior):
        return prior.constrained(constraint)
    names = list(names or [])
    keys: list[str] = []
    if hasattr(prior, "columns"):
        prior = prior.iloc[:, _order([str(name) for name in prior.columns], names)]
    if isinstance(prior, Mapping):
        stated = _named_blocks(prior)
        keys = [list(stated)[place] for place in _order(list(stated), names)]
        blocks = [stated[key] for key in keys]
        own = [name for key in keys for name in element_names(key, stated[key].dim)]
    else:
        parts = prior if isinstance(prior, list | tuple) else [prior]
        blocks = [plain_block(part, "The prior") for part in parts]
        own = list(blocks[0].names) if len(blocks) == 1 else []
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
    if own and len(pairs := renamed(own, names, "The prior", "parameter")) > 1:
        warnings.warn(
            f"The prior's parameters are taken by their position: {shown(pairs)}. Name them as the "
            "simulator does, to be sure of the order.",
            stacklevel=2,
        )
    return Prior(blocks, own or names or [f"theta_{index + 1}" for index in range(dim)], keys, constraint)


def extended(prior: Prior, sources: Sequence[Any], name: str, labels: Sequence[str]) -> Prior:
    """``prior``, and then further parameters that are named by ``name`` and their ``labels`` or numbers."""
    blocks = [plain_block(source, f"The prior of {name!r}") for source in sources]
    count = sum(block.dim for block in blocks)
    labels = labels if len(labels) == count else [str(index + 1) for index in range(count)]
    names = [name] if count == 1 else [f"{name}_{label}" for label in labels]
    if clash := set(names) & set(prior.names):
        raise InputError(f"The name {min(clash)!r} is needed for a parameter that is added. Rename yours.")
    return Prior([prior.as_block(), *blocks], [*prior.names, *names])


def element_names(key: str, dim: int) -> list[str]:
    return [key] if dim == 1 else [f"{key}_{index + 1}" for index in range(dim)]


def is_function(source: Any) -> bool:
    """Whether an entry is a function of other parameters."""
    draws = hasattr(source, "sample") or hasattr(source, "rvs")
    return callable(source) and not isinstance(source, type) and not draws


def _order(own: list[str], names: list[str]) -> list[int]:
    """The places of the simulator's ``names`` if the prior has just those, and else its own order."""
    found = [place for place in places(own, names, "The prior") if place is not None]
    return found if len(found) == len(own) == len(names) else list(range(len(own)))


def _named_blocks(prior: Mapping[Any, Any]) -> dict[str, Block]:
    blocks: dict[str, Block] = {}
    for key, source in prior.items():
        label = f"The prior of {key!r}"
        if str(key) in blocks:
            raise InputError(f"The prior's names repeat: {key}. Rename one.")
        blocks[str(key)] = (
            _function_block(source, blocks, label) if is_function(source) else plain_block(source, label)
        )
    return blocks


def _function_block(function: Any, earlier: Mapping[str, Block], label: str) -> Block:
    parents, lacking = named_arguments(function, earlier)
    if lacking or not parents:
        raise InputError(
            f"{label} is a function of {', '.join(lacking) or 'nothing'}. Its arguments must be named after "
            f"parameters that come before it{': ' if earlier else ''}{', '.join(earlier)}."
        )
    known: dict[str, Tensor] = {}
    with seeded(0, "examples"):
        for key, block in earlier.items():
            known[key] = block.sample(EXAMPLES, *(known[each] for each in block.parents)).squeeze(-1)
        return dependent_block(function, parents, [known[each] for each in parents], label)


def plain_block(source: Any, label: str) -> Block:
    if isinstance(source, PerGroup):
        raise InputError(
            f"{label} is per_group, which needs to know whose each row of the data is. Give the prior as a "
            'dict to fit_posterior, and name the column of the groups, as in by="patient".'
        )
    if isinstance(source, td.Distribution) and states_support(source):
        return torch_block(source, label)
    if isinstance(getattr(source, "support", None), Support):
        return Block(
            source.support,
            lambda count: source.sample((count,)).cpu().double(),
            lambda theta: source.log_prob(theta).double(),
            str(source.dtype) == "torch.float64",
            getattr(source, "fills", True),
            names=tuple(source.names),
        )
    if type(source).__module__.startswith("scipy.stats") or hasattr(source, "rvs"):
        return scipy_block(source, label)
    if isinstance(source, Real) or (isinstance(source, Tensor | np.ndarray) and not source.ndim):
        return constant_block(float(source), label)
    if hasattr(source, "__array__"):
        return table_block(source, label)
    if hasattr(source, "sample") and hasattr(source, "log_prob") and not isinstance(source, type):
        return object_block(source, label)
    listed_names = isinstance(source, list | tuple) and all(isinstance(each, str) for each in source)
    if listed_names or isinstance(source, Mapping | range | set | frozenset):
        return choice_block(source, label)
    # A list of numbers might mean bounds, equally likely values or draws.
    hint = " For equally likely values give a set, such as {1, 2, 4}." * isinstance(source, list | tuple)
    raise InputError(
        f"{label} is {source!r}, which is no distribution. Give one such as "
        f"torch.distributions.Uniform(0, 1) or scipy.stats.gamma(2).{hint}"
    )
