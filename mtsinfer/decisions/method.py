"""The contract that every method of ``optimize`` meets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from mtsinfer.decisions.question import Question
from mtsinfer.decisions.space import Problem
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.results.decision import Alternative, Limit


@dataclass(frozen=True)
class Answer:
    """A chosen decision, before its cost is measured. Most fields are those of a ``Decision``.

    Attributes:
        runs_left: for each level, the runs that the method has left for measuring that cost.
        information: the value of information and its standard error.
    """

    x: Tensor
    path: Tensor
    work: Tensor
    checks: list[Check]
    profiles: list[Tensor]
    runs_left: dict[int, int]
    limits: list[Limit] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    information: tuple[float, float] | None = None


class Method(ABC):
    """A way to choose a decision. Each is a frozen dataclass, whose fields are the user's ``options``."""

    @property
    def paired(self) -> bool:
        """Whether the cost must return the level below as well, as (fine, coarse)."""
        return False

    def objection(self, question: Question) -> str | None:
        """Why the method cannot answer ``question``, as the end of a sentence that begins with its name."""
        return None

    @abstractmethod
    def decide(self, problem: Problem, question: Question, budget: int, confidence: float) -> Answer:
        """Choose a decision and check it. With ``runs_left`` it must keep within the ``budget``."""
