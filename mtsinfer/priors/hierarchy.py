"""A prior with two levels: the shared parameters, and each group's own given those."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.dependent import dependent_block, named_arguments
from mtsinfer.priors.per_group import PerGroup
from mtsinfer.priors.prior import Prior
from mtsinfer.priors.reading import EXAMPLES, element_names, is_function, plain_block
from mtsinfer.priors.support import Support
from mtsinfer.seeding import seeded

# So many draws tell one prior from another.
_TELLING_DRAWS = 16


def split_levels(prior: Mapping[Any, Any], constraint: Any = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The shared entries, and what the ``per_group`` entries hold."""
    shared = {str(key): entry for key, entry in prior.items() if not isinstance(entry, PerGroup)}
    own = {str(key): entry.source for key, entry in prior.items() if isinstance(entry, PerGroup)}
    if not shared:
        raise InputError(
            "Every entry of the prior is per_group, so the groups share nothing. Add the parameters that "
            "they share, or remove per_group to give each group a posterior of its own."
        )
    for key, entry in shared.items():
        if is_function(entry) and (taken := named_arguments(entry, own)[0]):
            raise InputError(
                f"The shared parameter {key!r} depends on {taken[0]!r}, of which each group has its own. "
                f"Make {key!r} per_group too, or let {taken[0]!r} depend on it."
            )
    if callable(constraint) and (taken := named_arguments(constraint, own)[0]):
        raise InputError(
            f"The constraint takes {taken[0]!r}, of which each group has its own, and it binds only shared "
            f"parameters. Give {taken[0]!r} a distribution that keeps within its limits."
        )
    return shared, own


def columns_in(prior: Mapping[Any, Any]) -> dict[str, str]:
    """The arguments of ``per_group`` entries that are no parameters, each with an entry that takes it."""
    keys = {str(key) for key in prior}
    functions = {key: source for key, source in split_levels(prior)[1].items() if is_function(source)}
    return {name: key for key, source in functions.items() for name in named_arguments(source, keys)[1]}


class Hierarchy:
    """Its methods take rows of ``shared`` ``(n, D)``, ``own`` ``(n, q)`` and ``constants`` ``(n, c)``.

    Args:
        entries: what the ``per_group`` entries hold, by their keys.
        columns: the names of the constants, and ``constants`` the values that the groups have.

    Attributes:
        names, support: those of a group's own parameters.
    """

    def __init__(
        self, shared: Prior, entries: Mapping[str, Any], columns: Sequence[str], constants: Tensor
    ) -> None:
        self.shared = shared
        self.names: list[str] = []
        self._columns = list(columns)
        self._blocks: list[Block] = []
        self._places: list[list[Any]] = []
        with seeded(0, "examples"):
            known = torch.cat(
                [shared.sample(EXAMPLES), constants[torch.randint(len(constants), (EXAMPLES,))]], 1
            )
            for key, source in entries.items():
                self._add(key, source, known, list(entries))
                known = torch.cat([known, self._blocks[-1].sample(EXAMPLES, *self._parents(-1, known))], 1)
        self.support = Support.joined([block.support for block in self._blocks])
        self.dim = len(self.names)
        self.dtype = torch.float64 if any(block.float64 for block in self._blocks) else shared.dtype
        self._example = known[0]
        self._constants = constants[:1]
        if clash := set(self.names) & set(shared.names):
            raise InputError(f"The prior's names repeat: {min(clash)}. Rename one.")
        if not self.support.varying.all() or self.support.simplex:
            raise InputError(
                "A per_group entry is a constant or lies on a simplex. State a constant without per_group, "
                "and for shares use Gamma weights and normalize them."
            )

    def make_periodic(self, names: Sequence[str]) -> None:
        """The two bounds of each of these parameters, of either level, become one point."""
        self.shared = self.shared.with_periodic([name for name in names if name not in self.names])
        columns = [place for place, name in enumerate(self.names) if name in names]
        support = self.support
        for column in columns:
            if not ((support.upper - support.lower)[column].isfinite() and support.continuous[column]):
                raise InputError(
                    f"{self.names[column]} is periodic, so its distribution must be continuous and cover "
                    "exactly one turn. Give one such as VonMises(mean, concentration)."
                )
        self.support = dataclasses.replace(support, periodic=sorted({*support.periodic, *columns}))

    def sample(self, shared: Tensor, constants: Tensor) -> Tensor:
        known = torch.cat([shared, constants], 1)
        for index, block in enumerate(self._blocks):
            drawn = block.sample(len(known), *self._parents(index, known))
            known = torch.cat([known, block.support.round_inside(drawn, torch.float64)], 1)
        return known[:, -self.dim :]

    def log_prob(self, own: Tensor, shared: Tensor, constants: Tensor) -> Tensor:
        """``(n,)``, which is −∞ where ``own`` is impossible. The ``shared`` values must be possible."""
        known = torch.cat([shared, constants, own], 1)
        total = own.new_zeros(len(own))
        start = known.shape[1] - self.dim
        for index, block in enumerate(self._blocks):
            values = known[:, start : start + block.dim]
            total = total + block.log_prob(values, *self._parents(index, known))
            start += block.dim
            if not block.fills:
                # An impossible value may be no valid argument for a later entry.
                known = known.where(total[:, None] > -math.inf, self._example)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def fingerprint(self) -> str:
        """A digest of how both levels behave, rounded so that processors agree on it."""
        with seeded(0, "fingerprint"):
            shared = self.shared.sample(_TELLING_DRAWS)
            own = self.sample(shared, self._constants.expand(_TELLING_DRAWS, -1))
        words = [f"{value:.6e}" for value in own.flatten().tolist()]
        return hashlib.sha256(repr((self.shared.fingerprint(), self.names, words)).encode()).hexdigest()

    def _add(self, key: str, source: Any, known: Tensor, keys: list[str]) -> None:
        label = f"The prior of {key!r}"
        places = places_by_name([*self.shared.names, *self._columns, *self.names])
        parents, lacking = named_arguments(source, places) if is_function(source) else ([], [])
        if lacking or (is_function(source) and not parents):
            later = "a per_group entry that comes before it" if set(lacking) & set(keys) else "a parameter"
            raise InputError(
                f"{label} is a function of {', '.join(lacking) or 'nothing'}. Each argument must be named "
                f"after {later}, or after a column of the data."
            )
        self._places.append([places[name] for name in parents])
        examples = self._parents(-1, known)
        block = dependent_block(source, parents, examples, label) if parents else plain_block(source, label)
        self._blocks.append(block)
        self.names += element_names(key, block.dim)

    def _parents(self, index: int, known: Tensor) -> list[Tensor]:
        return [known[:, place] for place in self._places[index]]


def places_by_name(names: Sequence[str]) -> dict[str, Any]:
    """The column of each name, and the columns of each vector whose elements are ``w_1``, ``w_2``..."""
    vectors: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        stem, _, number = name.rpartition("_")
        if stem and number.isdigit():
            vectors.setdefault(stem, []).append(place)
    return {**vectors, **{name: place for place, name in enumerate(names)}}
