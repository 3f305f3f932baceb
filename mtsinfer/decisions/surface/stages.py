"""The stages of the default method, and how the budget is shared among them."""

from dataclasses import dataclass

import numpy as np
import torch

from mtsinfer.decisions.cost.simulated import TRIAL_ROWS
from mtsinfer.decisions.method import Answer, Method
from mtsinfer.decisions.profiles import PROFILES_SHARE, measure_profiles
from mtsinfer.decisions.question import Question
from mtsinfer.decisions.space import Problem, distinct
from mtsinfer.decisions.surface import checks
from mtsinfer.decisions.surface.basins import Findings, search_basins
from mtsinfer.decisions.surface.information import value_of_information
from mtsinfer.decisions.surface.limits import plan_trials
from mtsinfer.decisions.surface.races import FEWEST_RUNS, Race
from mtsinfer.decisions.surface.selection import choose
from mtsinfer.errors import InputError, whole_number
from mtsinfer.results.decision import Alternative

# The shares of the budget for the stages after the search, which gets the rest.
_INFORMATION = 0.15
_INTERVAL = 0.07
# The interval also gets what the other stages leave over, up to this share.
_MOST_INTERVAL = 0.15
# Limits double the race's share, since they add finalists.
_RACE = 0.05
_TRIALS = 0.2
# Among whole numbers the search is short and the last step is hard, so these two stages get more.
_WHOLE_RACE = 0.25
_WHOLE_TRIALS = 0.35
# The least budget has this many runs for each dimension and one more...
_RUNS_PER_DIMENSION = 40
# ...and this many for each alternative.
_RUNS_PER_ALTERNATIVE = 15
# A region with no more decisions than this is not searched: all of them are raced.
_ENUMERATED = 16
# The short list has the decision, all rivals and given alternatives, and this many of the nearby ones.
_NEARBY = 4
# Without a search, the value of information looks for better decisions from this share of the region's width.
_FIRST_REACH = 0.25


@dataclass(frozen=True)
class TrustRegion(Method):
    """Response surfaces in a trust region, started from a survey of the whole region.

    Attributes:
        basins: the most basins that get a local search. A small budget pays for fewer.
    """

    basins: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "basins", whole_number(self.basins, "basins", minimum=1))

    def decide(self, problem: Problem, question: Question, budget: int, confidence: float) -> Answer:
        cost = problem.cost
        space = problem.space
        total = int(budget / cost.levels.work(cost.levels.top))
        _require_enough(total, problem, question)
        given = space.unit(question.alternatives)
        few_points = min(_ENUMERATED, total // _RUNS_PER_ALTERNATIVE)
        listed = space.every_point(few_points) if question.searches else given
        stepwise = listed is not None or bool(space.whole.all())
        values_information = cost.has_posterior and question.searches

        racing = _WHOLE_RACE if stepwise else _RACE * (2 if question.limits else 1)
        trying = _WHOLE_TRIALS if stepwise else _TRIALS
        trials = plan_trials(trying * total, confidence)
        afterwards = _INTERVAL + PROFILES_SHARE * question.searches + _INFORMATION * values_information
        end_of_race = total * (1 - afterwards - trying * bool(question.limits)) - TRIAL_ROWS

        if listed is None:
            runs = end_of_race - max(racing * total, FEWEST_RUNS * (len(given) + 2))
            start = space.unit(question.start)
            found = search_basins(problem, self.basins, start, question.given_start, runs, trials[0].margin)
        else:
            found = Findings(listed)

        race, roles = _short_list(problem, found, given, end_of_race - cost.runs)
        margins = [0.0, *(each.margin for each in trials if question.limits)]
        race.run(end_of_race - cost.runs, margins, walk=listed is None and stepwise)
        roles += ["nearby"] * (len(race.points) - len(roles))
        index, limits = choose(problem, race, trials, list(question.limits))
        point = race.points[index]
        x = (
            space.decisions(point)
            if question.searches
            else question.alternatives[(given == point).all(1).argmax()]
        )
        path = [question.start, *(space.decisions(centre) for centre, _, _ in found.trail), x]
        work = [0.0, *(spent for _, spent, _ in found.trail), cost.spent]
        alternatives = _alternatives(problem, race, roles, index)

        profiles: list[torch.Tensor] = []
        verdicts = []
        if question.searches:
            profiles, count = measure_profiles(problem, point, PROFILES_SHARE * total)
            verdicts = [checks.check_trail(found.trail), checks.check_response(profiles, question.names)]
            if not limits:
                verdicts.append(checks.check_lowest(profiles, count, question.names))
        verdicts += checks.check_choice(alternatives, limits, confidence, question.searches)

        information = None
        if values_information and all(limit.met for limit in limits):
            reach = found.reach if found.reach is not None else _FIRST_REACH * space.basis
            information = value_of_information(problem, point, reach, _INFORMATION * total)
        left = min(total - cost.runs, int(_MOST_INTERVAL * total))
        return Answer(
            x=x,
            path=torch.stack(path),
            work=torch.tensor(work, dtype=torch.float64),
            checks=verdicts,
            profiles=profiles,
            runs_left={cost.levels.top: max(left, 2)},
            limits=limits,
            alternatives=alternatives,
            information=information,
        )


def _require_enough(total: int, problem: Problem, question: Question) -> None:
    least = _RUNS_PER_DIMENSION * (problem.space.basis.shape[1] * question.searches + 1)
    least = least * (2 if question.limits else 1) + _RUNS_PER_ALTERNATIVE * len(question.alternatives)
    if total < least:
        raise InputError(
            f"The budget does not pay for a search and for the cost's interval, which take {least} runs. "
            f"Make it at least {1.005 * least / max(total, 0.5):.3g} times as large."
        )


def _short_list(problem: Problem, found: Findings, given: np.ndarray, runs: float) -> tuple[Race, list[str]]:
    """The race of the given alternatives, the search's answer, its rivals and as many finalists as fit."""
    points = np.vstack([given, found.finalists[:1], *found.rivals, found.finalists[1:]])
    roles = ["given"] * len(given) + ["nearby"] + ["rival"] * len(found.rivals) + ["nearby"] * len(points)
    kept = distinct(points)[: max(len(given) + 1, int(runs) // FEWEST_RUNS)]
    return Race(problem, points[kept]), [roles[index] for index in kept]


def _alternatives(problem: Problem, race: Race, roles: list[str], chosen: int) -> list[Alternative]:
    found = race.estimates()
    chances = race.chances()
    gaps, errors = found.gaps(chosen)
    if roles[chosen] == "rival":
        # The race has overturned the heats, so what was near the search's answer is now in another basin.
        first = [index for index, role in enumerate(roles) if role == "nearby"][:1]
        roles = ["rival" if index in first else role for index, role in enumerate(roles)]
        nearby = []
    else:
        order = np.lexsort((abs(gaps), -chances.round(2)))
        nearby = [index for index in order if roles[index] == "nearby" and index != chosen][:_NEARBY]
    others = [index for index, role in enumerate(roles) if role != "nearby" and index != chosen]
    return [
        Alternative(
            x=problem.space.decisions(race.points[index]).tolist(),
            role="decision" if index == chosen else roles[index],
            extra_cost=float(gaps[index]),
            stderr=float(errors[index]),
            quantities=found.means[index, 1:].tolist(),
            chance_best=float(chances[index]),
        )
        for index in [chosen, *sorted([*nearby, *others], key=lambda index: gaps[index])]
    ]
