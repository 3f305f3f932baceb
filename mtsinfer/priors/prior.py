"""A prior: blocks of named parameters, and perhaps a constraint."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.constraint import Allows, checked_constraint
from mtsinfer.priors.rejection import kept_draws
from mtsinfer.priors.support import Support
from mtsinfer.seeding import seeded

# Further from zero than this many spreads, float32 resolves a parameter too coarsely for a narrow posterior.
_LARGE_OFFSET = 1e3
# The share of the prior that meets a constraint is measured by _HITS draws that do, or by _MOST_TRIED in all.
_HITS, _TRIED, _MOST_TRIED, _LEAST_SHARE = 10_000, 50_000, 2_000_000, 1e-4


class Prior:
    """A normalized density over named parameters.

    Args:
        keys: what other blocks call each block, where any has parents.

    Attributes:
        dtype: the precision in which the simulator gets the parameters.
        fills: whether every point of the support is allowed.
    """

    def __init__(
        self, blocks: Sequence[Block], names: Sequence[str], keys: Sequence[str] = (), constraint: Any = None
    ) -> None:
        self._blocks, self._keys = blocks, list(keys)
        self.names, self.dim = list(names), len(names)
        self.support = Support.joined([block.support for block in blocks])
        if self.support.simplex and len(blocks) > 1:
            raise InputError("A prior on the simplex must stand alone. Use Gamma weights and normalize them.")
        if not self.support.free_dim:
            raise InputError("All the parameters are constants. Give at least one a distribution.")
        self._order = _parents_first(blocks, self._keys)
        self._stated_constraint = constraint
        self._constraint: Allows | None = None
        self._log_share = 0.0
        self.fills = constraint is None and all(block.fills for block in blocks)
        with seeded(0):
            self._draws = self._unconstrained_draws(64)
        if not self.support.contains(self._draws).all():
            raise InputError("The prior draws values that are infinite or outside its support. Check it.")
        low, middle, high = self._draws.quantile(torch.tensor([0.1, 0.5, 0.9]).double(), dim=0)
        offset = bool(
            (middle.abs() > _LARGE_OFFSET * (high - low + ~self.support.continuous))[
                self.support.varying
            ].any()
        )
        self.dtype = torch.float64 if offset or any(block.float64 for block in blocks) else torch.float32
        if constraint is not None:
            self._constrain(checked_constraint(constraint, self.names, self.dtype, self._draws))

    @property
    def labels(self) -> dict[str, list[str]]:
        """The named values of each parameter that has some."""
        return {self.names[at]: list(own.labels) for at, own in self.support.discrete.items() if own.labels}

    def constrained(self, constraint: Any) -> "Prior":
        if constraint is not None and self._constraint is not None:
            raise InputError("The prior has a constraint already. Join the two into one function.")
        return self if constraint is None else Prior(self._blocks, self.names, self._keys, constraint)

    def with_periodic(self, periodic: Any) -> "Prior":
        """The same prior, in which the two bounds of each parameter that ``periodic`` names are one point."""
        columns = {self._periodic_column(name) for name in periodic_names(periodic)}
        if columns <= set(self.support.periodic):
            return self
        blocks = []
        start = 0
        for block in self._blocks:
            own = {column - start for column in columns if 0 <= column - start < block.dim}
            support = dataclasses.replace(block.support, periodic=sorted({*own, *block.support.periodic}))
            blocks.append(dataclasses.replace(block, support=support))
            start += block.dim
        return Prior(blocks, self.names, self._keys, self._stated_constraint)

    def on_circles_of(self, other: "Prior") -> "Prior":
        """Periodic too in each parameter that is so in ``other``, and has the same bounds here."""
        if self.names != other.names:
            return self
        ends = [torch.stack([each.support.lower, each.support.upper]) for each in (self, other)]
        same = torch.isclose(ends[0], ends[1]).all(0) & other.support.circular & self.support.continuous
        return self.with_periodic([name for name, is_same in zip(self.names, same, strict=True) if is_same])

    def without_constraint(self) -> "Prior":
        return self if self._constraint is None else Prior(self._blocks, self.names, self._keys)

    def as_block(self) -> Block:
        return Block(self.support, self.sample, self.log_prob, self.dtype == torch.float64, self.fills)

    def sample(self, count: int) -> Tensor:
        """``(count, d)`` float64 draws from the global random state."""
        if self.fills:
            return self._unconstrained_draws(count)
        return kept_draws(count, self._unconstrained_draws, self.allows)

    def allows(self, theta: Tensor) -> Tensor:
        """Whether each row of ``theta`` is possible, also once it is rounded for the simulator."""
        if self.fills:
            return self.support.contains(theta)
        rounded = self.support.round_inside(theta.detach(), self.dtype).double()
        return self.support.contains(theta) & (self.log_prob(rounded) > -math.inf)

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density at ``(..., d)``: differentiable, and −∞ where θ is not allowed."""
        flat = theta.cpu().double().reshape(-1, self.dim)
        inside, total = self.support.contains(flat), flat.new_full(flat.shape[:1], -self._log_share)
        for index in self._order if len(flat) else ():
            # An impossible point would put NaN into the gradient, and be no valid argument for a later block.
            parts = flat.where(inside[:, None], self._draws[0]).split([b.dim for b in self._blocks], -1)
            total = total + self._blocks[index].log_prob(parts[index], *self._parents(index, parts))
            inside = inside & (total > -math.inf)
        if self._constraint is not None and len(flat):
            inside = inside & self._constraint(flat.where(inside[:, None], self._draws[0]))
        return total.where(inside, -math.inf).reshape(theta.shape[:-1]).to(theta.device)

    def fingerprint(self) -> str:
        """A digest of how the prior behaves, rounded so that processors agree on it."""
        draws = self._draws[:4]
        words = [f"{value:.11e}" for value in draws.flatten().tolist()]
        words += [f"{value:.4e}" for value in self.log_prob(draws).tolist()]
        return hashlib.sha256(repr((self.names, words)).encode()).hexdigest()

    def _periodic_column(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"periodic names {name!r}, but the parameters are {', '.join(self.names)}.")
        column = self.names.index(name)
        support = self.support
        bounded = (support.upper[column] - support.lower[column]).isfinite()
        if support.simplex or not (bounded and support.continuous[column]):
            raise InputError(
                f"{name} is periodic, so its prior must be continuous and cover exactly one turn. Give one "
                "such as Uniform(-pi, pi), Uniform(0, 24) or VonMises(0, 1)."
            )
        return column

    def _unconstrained_draws(self, count: int) -> Tensor:
        parts: list[Any] = [None] * len(self._blocks)
        for index in self._order:
            parts[index] = self._blocks[index].sample(count, *self._parents(index, parts))
        return torch.cat(parts, -1)

    def _parents(self, index: int, parts: Sequence[Tensor]) -> list[Tensor]:
        return [parts[self._keys.index(key)].detach().squeeze(-1) for key in self._blocks[index].parents]

    def _constrain(self, allows: Allows) -> None:
        hits = tried = 0
        with seeded(0, "constraint"):
            while hits < _HITS and tried < _MOST_TRIED:
                hits, tried = hits + int(allows(self._unconstrained_draws(_TRIED)).sum()), tried + _TRIED
            if hits < _LEAST_SHARE * tried:
                raise InputError(
                    f"Only {hits} of {tried:,} draws of the prior meet the constraint. Narrow the prior "
                    "to where it can hold, or state one parameter's prior as a function of the others. "
                    "For an equality, compute one parameter inside the simulator."
                )
            self._constraint, self._log_share = allows, math.log(hits / tried)
            self._draws = self.sample(len(self._draws))


def periodic_names(periodic: Any) -> list[str]:
    """The names in the argument ``periodic``, which may be one name or several."""
    names = [] if periodic is None else [periodic] if isinstance(periodic, str) else periodic
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise InputError(f'periodic must list parameters by name, as in ["direction"], not {periodic!r}.')
    return sorted(set(names))


def _parents_first(blocks: Sequence[Block], keys: list[str]) -> list[int]:
    order: list[int] = []

    def visit(index: int) -> None:
        for key in blocks[index].parents:
            visit(keys.index(key))
        if index not in order:
            order.append(index)

    for index in range(len(blocks)):
        visit(index)
    return order
