"""Problems of the SimOpt testbed at their own budgets, beside its ASTRO-DF and Nelder–Mead solvers.

The arguments name problems; by default all are run. Set MRG32K3A_BACKEND=rust, or SimOpt's generator is slow.
"""

import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mtsinfer.decisions import optimize
from mtsinfer.report.folder import write_summary

# The testbed's continuous problems with at most a box as their constraint: the module, the class, and the
# number of searches, which is smaller for the slow ones.
PROBLEMS = {
    "EXAMPLE-1": ("example", "ExampleProblem", 10),
    "CNTNEWS-1": ("cntnv", "CntNVMaxProfit", 10),
    "PARAMESTI-1": ("paramesti", "ParamEstiMaxLogLik", 10),
    "SSCONT-1": ("sscont", "SSContMinCost", 10),
    "DYNAMNEWS-1": ("dynamnews", "DynamNewsMaxProfit", 10),
    "IRONORECONT-1": ("ironore", "IronOreMaxRevCnt", 10),
    "MM1-1": ("mm1queue", "MM1MinMeanSojournTime", 5),
    "AMBULANCE-1": ("ambulance", "AmbulanceMinAvgResponse", 5),
    "FIXEDSAN-1": ("fixedsan", "FixedSANLongestPath", 5),
    "SAN-1": ("san", "SANLongestPath", 5),
}
_PEERS = {"ASTRO-DF": ("astrodf", "ASTRODF"), "Nelder-Mead": ("neldmd", "NelderMead")}
# A missing bound is put at this many times the size of the initial solution, or of 1 if that is more.
_GENEROUS = 10
# Every answer is scored on the same fresh runs: this many for each of its problem's searches.
_SCORING_RUNS = 40
_SCORING_STREAM = 0
_PEER_STREAM = 3
_SEARCH_STREAM = 1000


def _generators(stream: int, count: int, first: int) -> list[Any]:
    from mrg32k3a.mrg32k3a import MRG32k3a

    return [MRG32k3a(s_ss_sss_index=[stream, substream, first]) for substream in range(count)]


def simulate(problem: Any, x: Any, stream: int, first: int, runs: int = 1) -> np.ndarray:
    """The cost, with its sign turned where the problem maximizes."""
    from simopt.problem import Solution

    solution = Solution(tuple(x), problem)
    solution.attach_rngs(_generators(stream, problem.model.n_rngs, first), False)
    problem.simulate(solution, runs)
    return -problem.minmax[0] * np.asarray(solution.objectives)[:runs, 0]


def by_mtsinfer(problem: Any, seed: int) -> list[float]:
    start = np.array(problem.factors["initial_solution"], dtype=float)
    far = _GENEROUS * np.abs(start).clip(1)
    bounds = [
        np.where(np.isfinite(side), side, stand_in)
        for side, stand_in in ((problem.lower_bounds, -far), (problem.upper_bounds, far))
    ]

    def cost(x: Any) -> list[float]:
        firsts = np.random.randint(2**30, size=len(x)).tolist()
        return [
            simulate(problem, row, _SEARCH_STREAM, first)[0]
            for row, first in zip(x.tolist(), firsts, strict=True)
        ]

    with warnings.catch_warnings(action="ignore"):
        return optimize(cost, bounds, start=start, budget=problem.factors["budget"], seed=seed).x.tolist()


def by_peer(problem: Any, peer: str, searches: int) -> list[Any]:
    """With the solver's defaults, on the streams that SimOpt's own experiments use."""
    module, name = _PEERS[peer]
    answers = []
    count = problem.model.n_rngs
    for search in range(searches):
        solver = getattr(import_module(f"simopt.solvers.{module}"), name)()
        generators = _generators(_PEER_STREAM + search, count + 3, 0)
        solver.solution_progenitor_rngs = generators[:count]
        solver.attach_rngs(generators[count:])
        steps = solver.run(problem)
        answers.append(steps[steps["budget"] <= problem.factors["budget"]]["solution"].iloc[-1])
    return answers


def compare(name: str) -> dict[str, Any]:
    """Each solver's mean cost and its standard error. A tie is within two standard errors."""
    module, kind, searches = PROBLEMS[name]
    problem = getattr(import_module(f"simopt.models.{module}"), kind)()

    def score(answers: list[Any]) -> tuple[float, float]:
        costs = [simulate(problem, x, _SCORING_STREAM, 0, _SCORING_RUNS * searches).mean() for x in answers]
        return float(np.mean(costs)), float(np.std(costs, ddof=1) / np.sqrt(searches))

    ours = score([by_mtsinfer(problem, seed) for seed in range(searches)])
    row = {"problem": name, "dim": problem.dim, "budget": problem.factors["budget"], "mtsinfer": ours}
    row["start"] = float(
        simulate(
            problem, problem.factors["initial_solution"], _SCORING_STREAM, 0, _SCORING_RUNS * searches
        ).mean()
    )
    for peer in _PEERS:
        theirs = score(by_peer(problem, peer, searches))
        gap = ours[0] - theirs[0]
        reach = 2 * np.hypot(ours[1], theirs[1])
        row[peer] = (*theirs, "tie" if abs(gap) <= reach else "win" if gap < 0 else "loss")
    return row


def main() -> None:
    rows = []
    for name in sys.argv[1:] or PROBLEMS:
        rows.append(compare(name))
        print(rows[-1], flush=True)
    write_summary(Path("runs/studies/testbed"), {"rows": rows})


if __name__ == "__main__":
    main()
