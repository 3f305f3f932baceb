"""How a budget is split into rounds."""

from typing import NamedTuple

from mtsinfer.neural.settings import Neural, PaperNeural

LEAST_BUDGET = 100
# Up to this budget, a run is taken to be dear: there are more rounds, and several networks in each.
# An effort below _LEAST_EFFORT asks for speed instead.
_FEW_RUNS, _LEAST_EFFORT = 1500, 0.5
# The default number of rounds is one for each so many runs, within limits. More gained nothing.
_RUNS_PER_ROUND, _LEAST_ROUNDS, _MOST_ROUNDS = 120, 2, 6
_FEW_RUNS_PER_ROUND, _MOST_FEW_ROUNDS = 35, 8
_SMALLEST_ROUND = 25
# Training takes this many rounds to narrow onto the posterior, even with no new simulations between them.
_TOLD_ROUNDS = 3
# The checks want this many fresh runs, and get more from a large budget, but never over a tenth of it.
_CHECK_RUNS, _MOST_CHECK_RUNS = 200, 2000


class Stage(NamedTuple):
    """A round's simulations. A last round is followed by ``checks`` more, at its posterior."""

    simulations: int
    checks: int | None = None


def check_runs(budget: int) -> int:
    return min(budget // 10, max(_CHECK_RUNS, budget // 30), _MOST_CHECK_RUNS)


def is_hurried(settings: Neural) -> bool:
    return settings.effort < _LEAST_EFFORT


def has_few_runs(budget: int, settings: Neural) -> bool:
    return budget <= _FEW_RUNS and not is_hurried(settings)


def told_plan(trained: int) -> list[Stage]:
    """The rounds that turn finished runs into a posterior, after ``trained`` earlier ones."""
    return [Stage(0)] * (_TOLD_ROUNDS - 1 - trained) + [Stage(0, checks=0)]


def plan(budget: int, settings: Neural) -> list[Stage]:
    """Split a budget, or what a larger budget adds, into rounds."""
    checks = check_runs(budget) * (not isinstance(settings, PaperNeural))
    each, most = (
        (_FEW_RUNS_PER_ROUND, _MOST_FEW_ROUNDS)
        if has_few_runs(budget, settings)
        else (_RUNS_PER_ROUND, _MOST_ROUNDS)
    )
    count = settings.rounds or min(max(budget // each, _LEAST_ROUNDS), most)
    count = min(count, max((budget - checks) // _SMALLEST_ROUND, 1))
    size, left_over = divmod(budget - checks, count)
    return [*[Stage(size)] * (count - 1), Stage(size + left_over, checks)]
