"""``fit_likelihood``."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch

from mtsinfer.errors import InputError
from mtsinfer.fitting.folder import digest
from mtsinfer.fitting.job import Job
from mtsinfer.neural.learned import LearnedLikelihood
from mtsinfer.neural.learning import Design, LearningRounds, SimulatingLearningRounds
from mtsinfer.neural.noise import with_noise
from mtsinfer.neural.plan import LEAST_BUDGET
from mtsinfer.neural.rounds import function_name
from mtsinfer.neural.settings import Neural
from mtsinfer.neural.state import NeuralState, told_runs
from mtsinfer.options import configure
from mtsinfer.priors import Prior, as_prior
from mtsinfer.readers.conditions import design_context
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.options import Reading
from mtsinfer.readers.runs import read_runs
from mtsinfer.readers.told_logs import split_logs
from mtsinfer.running.naming import Naming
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
    sheet: Any = None,
    unit: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    noise: str | None = None,
    missing: str | None = None,
    periodic: Sequence[str] | str | None = None,
) -> LearnedLikelihood:
    """Learn a simulator's likelihood over the whole prior, once for any number of data sets.

    The arguments that are not described here are those of ``fit_posterior``.

    Args:
        simulator: a simulator, or finished runs: a table with a column for each parameter and output, as a
            DataFrame or a file's path, or the pair of their parameters ``(n, d)`` and their outputs.
        budget: the number of runs to simulate; by default 100,000.
        context: rows ``(n, c)`` like those of the data to come, which the runs get in turn. For finished
            runs, each one's own, or the names of its columns in the table.
        noise: as for ``fit_posterior``. For ``"normal"`` and ``"student"``, the prior needs an entry
            ``"noise"``.
        missing: ``"outcome"`` learns a run's NaN as a result, such as a timeout.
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
    if missing not in (None, "outcome"):
        raise InputError(f'A likelihood takes missing="outcome" only. Give {missing!r} with the data.')
    running = {"batched": batched, "summary": summary, "workers": workers, "executor": executor}
    reading = Reading(columns, sheet, unit, decimal, encoding, main="table")
    naming = Naming.of(simulator if callable(simulator) else None)
    design = Design(
        naming.outputs,
        context_by_step=naming.by_step,
        summary=summary and function_name(summary),
        naming=naming,
    )
    job = Job(
        simulator=simulator,
        observed=None,
        given=design,
        missing=missing,
        periodic=periodic,
        method="neural",
        settings=settings,
        budget=(BUDGET if budget is None else budget) if callable(simulator) else 0,
        seed=seed,
        running={**running, "naming": naming},
        output_dir=output_dir,
        resume=resume,
        trainer=trainer,
        progress=progress,
    )
    prior, design.notes = read_draws(prior, simulator if callable(simulator) else None, reading)
    names = getattr(simulator, "parameter_names", None)
    measurement = None
    if noise is None:
        prior = as_prior(prior, names, constraint)
    elif summary is not None or settings.likelihood != "auto" or not callable(simulator):
        raise InputError(
            "noise= needs a simulator, and states the likelihood of each output. "
            "Leave out summary and likelihood."
        )
    else:
        prior, measurement = with_noise(noise, prior, names, constraint, None)
    if not callable(simulator):
        if budget is not None or list(running.values()) != [True, None, 1, None]:
            raise InputError(f"Finished runs take none of budget, {', '.join(running)}. Remove them.")
        return _from_table(job, prior, design, context, reading)
    for option in ("columns", "sheet"):
        if reading.stated(option) is not None:
            raise InputError(
                f'{option}= is for a table of runs. Remove it, or write {option}={{"context": ...}}.'
            )
    if context is not None:
        design.take_context(*design_context(context, naming, reading.of("context"), design.notes))
    return SimulatingLearningRounds(job, prior, measurement).fit()


def _from_table(job: Job, prior: Prior, design: Design, context: Any, reading: Reading) -> LearnedLikelihood:
    is_pair = isinstance(job.simulator, tuple) and len(job.simulator) == 2
    theta, outputs = job.simulator if is_pair else (job.simulator, None)
    shape = tuple(getattr(outputs, "shape", ())[1:])
    outputs, events, log_shape = split_logs(outputs, design.naming, reading, None)
    theta, outputs, names, rows, conditions, notes = read_runs(
        theta, outputs, prior, design.naming, context, reading
    )
    design.notes += notes
    if rows is not None:
        design.take_context(rows, conditions)
    state = NeuralState.empty(prior.dim)
    state.add(*told_runs(prior, theta, outputs, design.context, job.missing == "outcome"))
    if events is not None:
        state.runs = dataclasses.replace(state.runs, events=events)
        names = list(events.names)
    if (count := int(state.runs.succeeded.sum())) < LEAST_BUDGET:
        raise InputError(f"The table has {count} runs that succeeded. Give at least {LEAST_BUDGET}.")
    # A table may be sorted, and some of the training looks only at the first or the last runs.
    state.runs = state.runs[torch.randperm(len(theta), generator=torch.Generator().manual_seed(0))]
    rounds = LearningRounds(job, prior, state)
    rounds.take(design.shaped(outputs.shape[1], shape if len(shape) > 1 else log_shape, names))
    with job.open({"prior": prior.fingerprint(), "table": digest(torch.cat([theta, outputs], -1))}):
        return rounds.run(rounds.plan(0))
