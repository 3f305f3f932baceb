"""The state of a gradient recursion."""

from dataclasses import dataclass, field

from torch import Tensor

from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.decisions.regions import Region

# The share of the iterations that finds the step sizes and climbs to the top level.
APPROACH = 0.6


@dataclass
class Search:
    """A recursion under way: its iterates, and the work spent when each was reached."""

    cost: SimulatedCost
    region: Region
    budget: float
    path: list[Tensor]
    work: list[float] = field(default_factory=lambda: [0.0])

    @property
    def x(self) -> Tensor:
        return self.path[-1]

    @property
    def left(self) -> float:
        return self.budget - self.cost.spent

    def go_to(self, x: Tensor) -> None:
        self.path.append(x)
        self.work.append(self.cost.spent)
