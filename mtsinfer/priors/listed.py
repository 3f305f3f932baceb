"""Constants, and parameters that take one of a few listed values."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.support import Levels, Support

# float32 has lost the fraction of a larger number, such as a timestamp.
_LARGE = 1e5


def constant_block(value: float, label: str) -> Block:
    if not math.isfinite(value):
        raise InputError(f"{label} is {value}. Give a finite number or a distribution.")
    point = torch.tensor([value], dtype=torch.float64)
    return Block(
        Support(point, point),
        lambda count: point.repeat(count, 1),
        lambda theta: theta.new_zeros(len(theta)),
        abs(value) > _LARGE,
    )


def choice_block(choices: Any, label: str) -> Block:
    """From a collection of equally likely numbers or names, or a dict of them with their probabilities."""
    chances = (
        dict(choices) if isinstance(choices, Mapping) else dict.fromkeys(choices, 1 / max(len(choices), 1))
    )
    if not chances or len(chances) < len(choices):
        raise InputError(f"{label} lists {choices!r}. List each possible value once.")
    if not all(
        isinstance(chance, Real) and float(chance) >= 0 for chance in chances.values()
    ) or not math.isclose(sum(chances.values()), 1, abs_tol=0.011):
        raise InputError(f"{label} has the probabilities {list(chances.values())}. Make them add up to 1.")
    if all(isinstance(choice, str) for choice in chances):
        if isinstance(choices, set | frozenset):
            raise InputError(f"{label} is a set of names, which have no order to number them by. Use a list.")
        return listed_block(range(len(chances)), list(chances.values()), label, list(chances))
    if not all(isinstance(choice, Real) and math.isfinite(choice) for choice in chances):
        raise InputError(f"{label} lists {list(chances)}. List only numbers, or only names.")
    return listed_block(list(chances), list(chances.values()), label)


def listed_block(
    values: Sequence[float], chances: Sequence[float], label: str, labels: Sequence[str] = ()
) -> Block:
    possible = sorted((float(value), chance) for value, chance in zip(values, chances, strict=True) if chance)
    if len(possible) == 1:
        return constant_block(possible[0][0], label)
    points, weights = torch.tensor(possible, dtype=torch.float64).T
    levels, log_chances = Levels(points.tolist(), labels), (weights / weights.sum()).log()

    def sample(count: int) -> Tensor:
        uniform = torch.rand(count, 1, dtype=torch.float64)
        return points[torch.bucketize(uniform, log_chances.exp().cumsum(0)[:-1])]

    return Block(
        Support(points[:1], points[-1:], discrete={0: levels}),
        sample,
        lambda theta: log_chances[levels.position(theta[:, 0]).long()],
        bool(points.abs().max() > _LARGE),
    )
