"""Marking the entries of a prior of which each group has a value of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mtsinfer.errors import InputError


@dataclass(frozen=True)
class PerGroup:
    source: Any


def per_group(distribution: Any) -> PerGroup:
    """Give each group that ``by=`` names a value of its own for this entry of the prior.

    Args:
        distribution: that of one group's value. As a rule it is a function, whose arguments are named after
            shared parameters, earlier ``per_group`` entries, or columns of the data that are constant within
            a group. It gets tensors, and returns a torch or scipy distribution.

    Example:
        >>> import mtsinfer
        >>> from torch.distributions import HalfNormal, LogNormal, Normal
        >>> rate = mtsinfer.per_group(lambda typical, between: LogNormal(typical, between))
        >>> prior = {"typical": Normal(0, 1), "between": HalfNormal(1), "rate": rate}
    """
    if isinstance(distribution, PerGroup):
        raise InputError(
            "per_group is given another per_group. Groups have one level: remove one of the two."
        )
    return PerGroup(distribution)


def has_per_group(prior: Any) -> bool:
    return isinstance(prior, Mapping) and any(isinstance(entry, PerGroup) for entry in prior.values())
