"""``fit_likelihood``."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.fitting.folder import digest
from mtsinfer.fitting.job import Job
from mtsinfer.neural.learned import LearnedLikelihood
from mtsinfer.neural.learning import Design, LearningRounds, SimulatingLearningRounds
from mtsinfer.neural.plan import LEAST_BUDGET
from mtsinfer.neural.rounds import function_name
from mtsinfer.neural.settings import Neural
from mtsinfer.neural.state import NeuralState, told_runs
from mtsinfer.options import configure
from mtsinfer.priors import Prior, as_prior
from mtsinfer.readers.given import column_names, context_table
from mtsinfer.readers.pairs import read_pairs
from mtsinfer.storage import PathLike

BUDGET = 100_000


def fit_likelihood(
    simulator: Any,
    prior: Any,
    *,
    budget: int | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    batched: bool = True,
    summary: Callable[..., Any] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    output_dir: PathLike | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    context: Any = None,
    constraint: Callable[..., Any] | None = None,
    columns: Any = None,
) -> LearnedLikelihood:
    """Learn a simulator's likelihood over the whole prior, once for any number of data sets.

    The arguments that are not described here are those of ``fit_posterior``.

    Args:
        simulator: a simulator, or finished runs: a table with a column for each parameter and output, as a
            DataFrame or a file's path, or the pair of their parameters ``(n, d)`` and their outputs.
        budget: the number of runs to simulate; by default 100,000.
        context: rows ``(n, c)`` like those of the data to come, which the runs get in turn. For finished
            runs, each one's own, or the names of its columns in the table.
        columns: the table's columns that hold the outputs. By default they are all the others.

    Example:
        >>> import torch, mtsinfer
        >>> simulator, prior = mtsinfer.simulators.GaussianLocation(), torch.distributions.Normal(0, 1)
        >>> likelihood = mtsinfer.fit_likelihood(simulator, prior, budget=2000, options={"effort": 0.1})
        >>> abs(float(likelihood.posterior([1.0]).mean) - 0.5) < 0.1  # The exact mean is 0.5.
        True
    """
    settings = configure({"neural": Neural()}, "neural", options)
    if settings.rounds is not None:
        raise InputError(
            "A likelihood is learned from the prior alone, so it has no rounds. Remove the option."
        )
    running = {"batched": batched, "summary": summary, "workers": workers, "executor": executor}
    design = Design(
        getattr(simulator, "output_names", None) or (),
        context_by_step=bool(getattr(simulator, "context_by_step", False)),
        summary=summary and function_name(summary),
    )
    job = Job(
        simulator=simulator,
        observed=None,
        given=design,
        method="neural",
        settings=settings,
        budget=(BUDGET if budget is None else budget) if callable(simulator) else 0,
        seed=seed,
        running=running,
        output_dir=output_dir,
        resume=resume,
        trainer=trainer,
        progress=progress,
    )
    prior = as_prior(prior, getattr(simulator, "parameter_names", None), constraint)
    if not callable(simulator):
        if budget is not None or list(running.values()) != [True, None, 1, None]:
            raise InputError(f"Finished runs take none of budget, {', '.join(running)}. Remove them.")
        return _from_table(job, prior, design, context, columns)
    if columns is not None:
        raise InputError("columns= picks the outputs from a table of runs. Remove it.")
    if context is not None:
        design.context, design.context_names = _context(context, simulator)
    return SimulatingLearningRounds(job, prior).fit()


def _context(context: Any, simulator: Any) -> tuple[Tensor, tuple[str, ...]]:
    if column_names(context):
        raise InputError("There are no data yet for context= to name columns of. Give rows like theirs.")
    names = list(getattr(simulator, "context_names", None) or ())
    table = context_table(context, names)
    rows = torch.from_numpy(table.numbers())
    rows = rows.reshape(1, -1) if getattr(simulator, "context_by_step", False) and not table.shape else rows
    names = table.names or names
    return rows, tuple(names) if len(names) == rows.shape[1] else ()


def _from_table(job: Job, prior: Prior, design: Design, context: Any, columns: Any) -> LearnedLikelihood:
    theta, outputs = (
        job.simulator
        if isinstance(job.simulator, tuple) and len(job.simulator) == 2
        else (job.simulator, None)
    )
    shape, named = tuple(getattr(outputs, "shape", ())[1:]), column_names(context)
    picked = columns and [*([columns] if isinstance(columns, str) else columns), *named]
    theta, outputs, names = read_pairs(theta, outputs, prior.names, [], picked)
    if absent := [name for name in named if name not in names]:
        raise InputError(f"context={absent[0]!r} is no column of the table, which has {', '.join(names)}.")
    if named:
        others = [index for index, name in enumerate(names) if name not in named]
        design.context, design.context_names = outputs[:, [names.index(name) for name in named]], tuple(named)
        outputs, names = outputs[:, others], [names[index] for index in others]
    elif context is not None:
        design.context, design.context_names = _context(context, None)
    state = NeuralState.empty(prior.dim)
    state.add(*told_runs(prior, theta, outputs, design.context))
    if (count := int(state.runs.succeeded.sum())) < LEAST_BUDGET:
        raise InputError(f"The table has {count} runs that succeeded. Give at least {LEAST_BUDGET}.")
    # A table may be sorted, and some of the training looks only at the first or the last runs.
    state.runs = state.runs[torch.randperm(len(theta), generator=torch.Generator().manual_seed(0))]
    rounds = LearningRounds(job, prior, state)
    rounds.take(design.shaped(outputs.shape[1], shape if len(shape) > 1 else None, names))
    with job.open({"prior": prior.fingerprint(), "table": digest(torch.cat([theta, outputs], -1))}):
        return rounds.run(rounds.plan(0))
