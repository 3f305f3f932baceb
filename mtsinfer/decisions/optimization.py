"""Minimizing a simulated cost within a budget."""

import dataclasses
import json
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from mtsinfer.decisions import assessment, checks, intervals
from mtsinfer.decisions.cost.calling import Cost
from mtsinfer.decisions.cost.checkpoints import CheckpointedRuns
from mtsinfer.decisions.cost.draws import named_part, theta_sampler
from mtsinfer.decisions.cost.levels import Levels
from mtsinfer.decisions.cost.simulated import SimulatedCost
from mtsinfer.decisions.gradient.paper import PaperDifferences, PaperMultilevel, PaperPathwise
from mtsinfer.decisions.gradient.recursions import Differences, FixedStep, KieferWolfowitz, Pathwise
from mtsinfer.decisions.method import Answer, Method
from mtsinfer.decisions.question import Question, as_question
from mtsinfer.decisions.space import Problem, Space
from mtsinfer.decisions.surface.stages import TrustRegion
from mtsinfer.decisions.surface.surfaces import ALL_PAIRS
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import InputError, whole_number
from mtsinfer.fitting.folder import digest, open_run
from mtsinfer.options import configure
from mtsinfer.report.decision import write_results
from mtsinfer.results.decision import Decision
from mtsinfer.running.executors import open_executor
from mtsinfer.running.replay import Replay
from mtsinfer.seeding import derive_seed, seeded
from mtsinfer.storage import PathLike

METHODS: dict[str, Method] = {
    "trust_region": TrustRegion(),
    "finite_difference": Differences(),
    "pathwise": Pathwise(),
    "multilevel": Differences(estimator="v_mlmc"),
    "fixed_step": FixedStep(),
    "kiefer_wolfowitz": KieferWolfowitz(),
    "finite_difference_paper": PaperDifferences(),
    "pathwise_paper": PaperPathwise(),
    "multilevel_paper": PaperMultilevel(),
}

# The draws by which a resumed run knows its posterior.
_TELLING_DRAWS = 64


def optimize(
    cost: Callable[..., Any],
    bounds: Any = None,
    *,
    simplex: int | None = None,
    integer: Any = None,
    limits: Any = None,
    alternatives: Any = None,
    posterior: Any = None,
    budget: int = 100_000,
    seed: int = 0,
    method: str | None = None,
    options: Mapping[str, Any] | None = None,
    levels: int | Levels | None = None,
    start: Any = None,
    confidence: float = 0.95,
    batched: bool = True,
    workers: int = 1,
    executor: Any = None,
    output_dir: PathLike | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Decision:
    """Find the decision x with the least mean cost, among those that meet the limits.

    That is min E c₀(x, θ) subject to E cⱼ(x, θ) ≤ limitⱼ, where the means are over the simulator's noise and
    over the posterior of θ.

    Example:
        >>> import torch
        >>> def cost(x):  # the stock, and whether the demand exceeds it
        ...     return torch.stack([x[:, 0], torch.poisson(torch.full((len(x),), 4.0)) > x[:, 0]], 1)
        >>> optimize(cost, bounds=([0], [30]), integer=[0], limits=[0.08], budget=20_000).x.tolist()
        [7.0]

    Args:
        cost: maps decisions ``(B, d)`` to costs ``(B,)``, one independent run for each row; with m limits to
            ``(B, 1 + m)`` or a dict of columns. Like any simulator it may take its arguments by name, and
            ``rng``. A run fails by raising an exception or by returning NaN or infinity.
        bounds: (lower, upper), each ``(d,)`` and finite, or a dict of (lower, upper) by name.
        simplex: in place of ``bounds``, the number of non-negative shares that sum to one.
        integer: the positions or names of the coordinates that are whole numbers.
        limits: for each column after the cost, what its mean must not exceed; a list, or a dict by name.
        alternatives: decisions ``(n, d)`` to compare with the search's. Without a region, the best is chosen.
        posterior: a Posterior, a torch distribution, or draws ``(n, p)``. The call is then
            ``cost(x, theta)`` with a new θ in each row, and the mean is over θ too. Of a pooled fit, the
            cost may name any parameters. The own ones are a new group's, or those of ``groups[label]``.
        budget: the most runs of the cost, those for the interval and the checks among them.
        method: a key of ``METHODS``; ``options`` replaces fields of its value. By default ``trust_region``,
            or ``finite_difference`` for ``levels``, for over 24 coordinates, or for that method's options.
        levels: :class:`Levels` or its top level, for a cost that takes the keyword ``level``. For a
            multilevel estimator it returns (fine, coarse), the costs at that level and at the one below.
        start: a decision to search from; for a gradient method by default the region's centre.
        confidence: of the cost's interval, and of the claim that the limits are met.
        batched: False for a cost of one decision ``(d,)``.
        workers: the number of local processes; or give a ``concurrent.futures`` ``executor``.
        output_dir: a folder for the runs, the saved decision, its report and its summary.
        resume: go on with the search in ``output_dir``, if there is one.
        progress: whether to show a bar; None shows it on a terminal only.
    """
    question = as_question(bounds, simplex, integer, limits, start, alternatives, levels)
    name, chosen = _choose_method(method, options, question)
    budget = whole_number(budget, "budget", minimum=1)
    seed = whole_number(seed, "seed")
    confidence = intervals.as_confidence(confidence)
    settings = {"method": name, "options": chosen, **question.describe()}
    settings |= {"budget": budget, "seed": seed, "confidence": confidence, "batched": bool(batched)}
    settings = json.loads(json.dumps(settings, default=_plain))
    posterior = named_part(posterior, cost, question.names)
    with seeded(seed, "identity"):
        draws = theta_sampler(posterior)(_TELLING_DRAWS)
    identity = settings | {"posterior": None if draws is None else digest(draws)}
    stated = Cost(
        function=cost,
        batched=batched,
        names=question.names,
        parameter_names=None if posterior is None else getattr(posterior, "names", ()),
        limits=list(question.limits),
        paired=chosen.paired,
    )
    hidden = None if progress is None else not progress
    with (
        open_executor(workers, executor) as pool,
        open_run(output_dir, identity, budget, resume) as folder,
        Replay(folder.store, pool) as replay,
        tqdm(
            total=budget, unit="run", unit_scale=True, disable=hidden, leave=False, dynamic_ncols=True
        ) as bar,
        seeded(seed, "optimize"),
    ):
        checkpointed = CheckpointedRuns(folder.load_checkpoint())
        problem = Problem(
            cost=SimulatedCost(stated, posterior, question.levels, replay, checkpointed, bar.update),
            space=Space(question.region, question.whole),
            limits=np.array(list(question.limits.values())),
            rng=np.random.default_rng(derive_seed(seed, "design")),
        )
        answer = chosen.decide(problem, question, budget, confidence)
        decision = _assessed(answer, problem.cost, question.names, settings)
        if folder.path is not None:
            replay.save()
            write_results(decision, folder.path)
    for check in decision.diagnostics.values():
        if not check.ok:
            warnings.warn(check.advice, stacklevel=2)
    return decision


def _choose_method(
    name: str | None, options: Mapping[str, Any] | None, question: Question
) -> tuple[str, Method]:
    name = _default_method(options, question) if name is None else name
    method = configure(METHODS, name, options)
    if objection := method.objection(question):
        raise InputError(f"The method {name!r} {objection}")
    return name, method


def _default_method(options: Mapping[str, Any] | None, question: Question) -> str:
    differences = METHODS["finite_difference"]
    if options:
        return "finite_difference" if vars(differences).keys() & set(options) else "trust_region"
    # Gradients can climb through the levels, and need no cross terms, of which a long decision has too many.
    suits = question.levels is not None or len(question.names) > ALL_PAIRS
    return "finite_difference" if suits and not differences.objection(question) else "trust_region"


def _assessed(answer: Answer, cost: SimulatedCost, names: list[str], settings: dict[str, Any]) -> Decision:
    """The ``answer`` with its cost, from runs that had no part in choosing it."""
    mean, variances, successes = assessment.assess(cost, answer.x, answer.runs_left)
    cost.require_a_success()
    failed_share = 1 - int(successes.sum()) / sum(answer.runs_left.values())
    information, information_stderr = answer.information or (None, None)
    return Decision(
        x=answer.x,
        cost=mean,
        stderr=float(variances.sum().sqrt()),
        interval=intervals.interval(mean, variances, successes, settings["confidence"]),
        confidence=settings["confidence"],
        spent=cost.spent,
        path=answer.path,
        work=answer.work,
        diagnostics=Diagnostics(
            [*answer.checks, checks.check_failures(cost.failures, cost.runs, failed_share)]
        ),
        names=names,
        limits=answer.limits,
        alternatives=answer.alternatives,
        value_of_information=information,
        value_of_information_stderr=information_stderr,
        profiles=answer.profiles,
        runs=cost.runs,
        failures=dict(cost.failures),
        settings=settings,
    )


def _plain(value: Any) -> Any:
    """What JSON cannot write by itself: a method, its sample sizes, or a NumPy number."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return value.tolist() if hasattr(value, "tolist") else repr(value)
