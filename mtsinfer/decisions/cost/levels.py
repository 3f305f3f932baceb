"""The resolutions at which a cost can be simulated."""

from dataclasses import dataclass

from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.errors import number_above, whole_number


@dataclass(frozen=True)
class Levels:
    """The resolutions 0, ..., ``top`` at which a cost can be simulated. The defaults suit Euler's scheme.

    Attributes:
        top: the level at which the answer is wanted.
        variance_decay: b, where the variance of fine − coarse falls like 2^(−b·level).
        cost_growth: c, where a run takes 2^(c·level) of the budget.
    """

    top: int
    variance_decay: float = 1.0
    cost_growth: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "top", whole_number(self.top, "The top level"))
        number_above(self.variance_decay, "variance_decay", 0)
        number_above(self.cost_growth, "cost_growth", 0)

    def estimator(self, kind: str, top: int) -> Multilevel:
        return Multilevel(kind, top, self.variance_decay, self.cost_growth)

    def work(self, level: int) -> float:
        return 2 ** (self.cost_growth * level)
