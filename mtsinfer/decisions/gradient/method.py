"""What all gradient methods do around their recursion, and how they share the budget."""

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from mtsinfer.decisions import assessment
from mtsinfer.decisions.gradient import checks
from mtsinfer.decisions.gradient.search import Search
from mtsinfer.decisions.method import Answer, Method
from mtsinfer.decisions.profiles import PROFILES_SHARE, measure_profiles
from mtsinfer.decisions.question import Question
from mtsinfer.decisions.space import Problem

# The share of the budget for the cost's interval and the profiles together.
_AFTERWARDS = 0.15
# The share for checking a pathwise gradient.
_GRADIENT_CHECK = 0.05


class GradientMethod(Method):
    """Attributes:
    estimator: the kind of :class:`Multilevel` that gives the gradient.
    differentiates: whether the gradient is torch's, and not a difference of two runs.
    """

    estimator: str
    differentiates: ClassVar[bool]

    @abstractmethod
    def iterate(self, search: Search) -> Tensor:
        """Iterate until the search's budget ends, and return the answer."""

    @property
    def runs_per_sample(self) -> int:
        """The runs of the cost in one sample of the gradient."""
        return 1 if self.differentiates else 2

    @property
    def paired(self) -> bool:
        return self.estimator != "l_sgd"

    def objection(self, question: Question) -> str | None:
        if question.whole.any() or question.limits or len(question.alternatives):
            return "takes no integer, limits or alternatives. Use 'trust_region'."
        if self.paired and question.levels is None:
            return f"needs a cost with levels for its estimator {self.estimator!r}. Give levels=TOP_LEVEL."
        return None

    def decide(self, problem: Problem, question: Question, budget: int, confidence: float) -> Answer:
        cost = problem.cost
        afterwards = _AFTERWARDS * budget
        checking = _GRADIENT_CHECK * budget if self.differentiates else 0.0
        # A budget that cannot pay for the interval is refused before the search.
        assessment.plan_assessment(cost, afterwards)

        search = Search(cost, question.region, (1 - _AFTERWARDS) * budget - checking, [question.start])
        x = self.iterate(search)
        found = [checks.check_settled(search), checks.check_moved(search)]
        if self.differentiates:
            found.append(checks.check_pathwise(cost, question.start, x, checking))

        # The interval comes first where the budget barely pays for it.
        spare = min(PROFILES_SHARE * budget, afterwards - assessment.least_work(cost))
        before = cost.spent
        profiles, _ = measure_profiles(
            problem, problem.space.unit(x), spare / cost.levels.work(cost.levels.top)
        )
        return Answer(
            x=x,
            path=torch.stack(search.path),
            work=torch.tensor(search.work, dtype=torch.float64),
            checks=found,
            profiles=profiles,
            runs_left=assessment.plan_assessment(cost, afterwards - (cost.spent - before)),
        )
