"""What a fit's data and its runs must agree on: the names of outputs and conditions, and their labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from mtsinfer.errors import InputError
from mtsinfer.names import places
from mtsinfer.running.categories import Categories
from mtsinfer.running.summary import Example


@dataclass
class Naming:
    """One object serves the reader and the runner of a fit, and each adds what it finds.

    Attributes:
        outputs, conditions: the names in the order in which the runs have them, if that is known beforehand.
        by_step: whether the conditions are those of each step of a series.
        example: what the summary made of the first runs.
    """

    outputs: list[str] = field(default_factory=list)
    conditions: list[str] = field(default_factory=list)
    by_step: bool = False
    categories: Categories = field(default_factory=Categories)
    example: Example | None = None

    @classmethod
    def of(cls, simulator: Any, learned: Any = None) -> Self:
        """From the simulator's attributes, and those of a ``learned`` likelihood's layout that it extends."""
        own = cls(
            list(getattr(simulator, "output_names", None) or ()),
            list(getattr(simulator, "context_names", None) or ()),
            bool(getattr(simulator, "context_by_step", False)),
            Categories.of(simulator),
        )
        if learned is None:
            return own
        earlier = cls.of(learned)
        pairs = {
            "outputs": (own.outputs, earlier.outputs),
            "conditions": (own.conditions, earlier.conditions),
        }
        for name, labels in earlier.categories.stated.items():
            pairs[f"labels of {name}"] = (own.categories.stated.get(name, []), labels)
        for what, (now, before) in pairs.items():
            if any(name in before and name != other for name, other in zip(now, before, strict=False)):
                raise InputError(
                    f"The likelihood was learned with the {what} {', '.join(before)}, and the simulator has "
                    f"{', '.join(now)}. Give the simulator that order."
                )
        return cls(
            own.outputs or earlier.outputs,
            own.conditions or earlier.conditions,
            own.by_step,
            Categories(earlier.categories.stated | own.categories.stated, {}, earlier.categories.returned),
        )

    def output_order(self, returned: Sequence[str] | None) -> list[str]:
        """The names of a run's values. Those that it ``returned`` prevail where the two disagree in order."""
        returned = list(returned or ())
        found = places(returned, self.outputs, "The simulator's result")
        misplaced = any(place not in (None, position) for position, place in enumerate(found))
        more = None not in found and len(self.outputs) < len(returned)
        return returned if misplaced or more else self.outputs
