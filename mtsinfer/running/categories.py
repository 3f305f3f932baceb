"""Labels such as left and right, and the numbers that stand for them in the data and in the runs alike."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from mtsinfer.errors import InputError
from mtsinfer.names import Names, key, shown

# These need no agreement between the data and the simulator.
_ANSWERS = {"no": 0.0, "n": 0.0, "false": 0.0, "yes": 1.0, "y": 1.0, "true": 1.0}
# What a summary sees in place of a label that the data never have.
_OTHER = "other"


@dataclass
class Categories:
    """The labels of each column, by its name. A label's number is its place in the list.

    Attributes:
        stated: from the simulator, the prior or a learned likelihood. Any other label is a mistake.
        found: from the data, in alphabetical order. All other labels share the next number, which leaves
            the likelihood of the observed ones as it is.
        returned: the labels that runs have had, under the names of ``stated`` and ``found``.
        observed: the names of the data's columns. The labels of any other output need no numbers.
    """

    stated: dict[str, list[str]] = field(default_factory=dict)
    found: dict[str, list[str]] = field(default_factory=dict)
    returned: dict[str, set[str]] = field(default_factory=dict)
    observed: Sequence[str] = ()

    @classmethod
    def of(cls, simulator: Any) -> Self:
        """Those in the simulator's attribute ``categories``."""
        stated = getattr(simulator, "categories", None)
        # A released simulator may use the attribute for something else, such as a count.
        entries = stated.items() if isinstance(stated, Mapping) else ()
        lists = {str(name): list(labels) for name, labels in entries if _are_labels(labels)}
        for name, labels in lists.items():
            if len(set(labels)) < len(labels):
                raise InputError(f"The simulator's categories of {name!r} repeat: {labels}. List each once.")
        categories = cls(lists)
        # A learned likelihood, which stands for its simulator, remembers what that returned.
        categories.take_returned(getattr(simulator, "returned_labels", {}))
        return categories

    @property
    def lists(self) -> dict[str, list[str]]:
        return self.found | self.stated

    @property
    def arbitrary(self) -> dict[str, list[str]]:
        """The lists that were found, other than yes and no. Their numbers hold only if they are kept."""
        return {name: labels for name, labels in self.found.items() if not are_answers(labels)}

    def copy(self) -> "Categories":
        """One that can find further lists. What runs have returned stays shared."""
        return Categories(self.stated, dict(self.found), self.returned, self.observed)

    def require_none_new(self, earlier: "Categories", source: str) -> None:
        """Refuse labels whose numbers nobody else knows."""
        for name in sorted(self.arbitrary.keys() - earlier.found.keys()):
            raise InputError(
                f"{source} has the labels {shown(self.found[name])} for {name!r}, whose numbers are not "
                "known here. Write the numbers in their place."
            )

    def named(self, name: str) -> str | None:
        """The list that belongs to a column of this name."""
        for lists in (self.stated, self.found):
            if lists and (places := Names(list(lists)).find(name)):
                return list(lists)[places[0]]
        return None

    def unobserved(self, names: Sequence[str]) -> set[str]:
        """Those of a run's columns that the data lack and no list numbers, if the data have any of them."""
        header = Names(self.observed)
        lacking = {name for name in names if not header.find(name)}
        return {name for name in lacking if not self.named(name)} if len(lacking) < len(names) else set()

    def holding(self, labels: Collection[str]) -> str | None:
        """The list for a column whose name matches none: the one that has all its labels."""
        fitting = {name: own for name, own in self.lists.items() if labels and set(labels) <= set(own)}
        return next(iter(fitting)) if len(set(map(tuple, fitting.values()))) == 1 else None

    def number(self, name: str, label: str) -> float | None:
        """The label's number in the list ``name``, or None where a stated list lacks it."""
        labels = self.lists[name]
        if name not in self.stated and are_answers(labels):
            return _ANSWERS.get(label.casefold(), len(set(_ANSWERS.values())))
        if label in labels:
            return labels.index(label)
        alike = [place for place, own in enumerate(labels) if key(own) == key(label)]
        if len(alike) == 1:
            return alike[0]
        return None if name in self.stated else len(labels)

    def in_order(self, name: str) -> list[str]:
        """The labels of the list ``name``, each in the place of its number."""
        return (
            ["no", "yes"] if name not in self.stated and are_answers(self.lists[name]) else self.lists[name]
        )

    def coded(self, cells: np.ndarray, name: str | None) -> np.ndarray:
        """An output of the simulator, with numbers in place of its labels."""
        numbers = {cell: self._output_number(cell, name) for cell in dict.fromkeys(cells.flat)}
        return np.array([numbers[cell] for cell in cells.flat], dtype=np.float64).reshape(cells.shape)

    def decoded(self, values: np.ndarray, name: str) -> np.ndarray:
        """The output ``name`` as the simulator returned it."""
        own = self.named(name) or name
        returned = self.returned.get(own, self.returned.get(name))
        if returned is None:
            return values
        if own not in self.lists:
            labels: dict[Any, str] = {_ANSWERS[label.casefold()]: label for label in sorted(returned)}
        else:
            numbers = {label: self.number(own, label) for label in (*self.lists[own], *sorted(returned))}
            labels = {number: label for label, number in numbers.items() if self._is_listed(own, number)}
        return np.frompyfunc(lambda value: labels.get(value, _OTHER), 1, 1)(values)

    def take_returned(self, returned: Mapping[str, Collection[str]]) -> None:
        for name, labels in returned.items():
            self.returned.setdefault(name, set()).update(labels)

    def _is_listed(self, name: str, number: float | None) -> bool:
        return number is not None and number < len(self.in_order(name))

    def _output_number(self, cell: Any, name: str | None) -> float:
        if not isinstance(cell, str):
            return math.nan if cell is None else float(cell)
        label = str(cell).strip()
        own = self.named(name) if name else None
        if own is None or label not in self.lists[own]:
            try:
                return float(label or "nan")
            except ValueError:
                pass
        own = own or self.holding([label])
        if own is None and are_answers([label]):
            self.returned.setdefault(name or "", set()).add(label)
            return _ANSWERS[label.casefold()]
        number = None if own is None else self.number(own, label)
        if own is None or number is None:
            raise InputError(
                f"The simulator returned the label {label!r}, which has no number. Return real numbers, or "
                "list all the labels of that output, as in simulate.categories = "
                f'{{"{name or "choice"}": ["{label}", ...]}}.'
            )
        self.returned.setdefault(own, set()).add(label)
        return number


def are_answers(labels: Sequence[str]) -> bool:
    """Whether the labels are yes and no, which are 1 and 0."""
    return bool(labels) and all(label.casefold() in _ANSWERS for label in labels)


def _are_labels(labels: Any) -> bool:
    return isinstance(labels, list | tuple) and all(isinstance(label, str) for label in labels)
