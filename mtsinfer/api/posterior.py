"""``fit_posterior``."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from mtsinfer.api import nested
from mtsinfer.api.groups import fit_pooled, fit_separately, read_pooled
from mtsinfer.api.whole_tables import returns_logs
from mtsinfer.errors import InputError
from mtsinfer.fitting.job import Job
from mtsinfer.neural.learned import LearnedLikelihood
from mtsinfer.neural.noise import with_noise
from mtsinfer.neural.robust.rounds import RobustRounds
from mtsinfer.neural.settings import METHODS as NEURAL_METHODS
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.options import configure
from mtsinfer.priors import as_prior
from mtsinfer.priors.per_group import has_per_group
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.results.posterior import Posterior
from mtsinfer.storage import PathLike

METHODS: dict[str, Any] = {**NEURAL_METHODS, **nested.METHODS}
BUDGET = 10_000
CEILING = 1_000_000


def default_budget(time_limit: float | None, precision: float | None) -> int:
    return BUDGET if time_limit is None and precision is None else CEILING


def fit_posterior(
    simulator: Callable[..., Any],
    prior: Any,
    observed: Any,
    *,
    budget: int | None = None,
    seed: int = 0,
    method: str = "neural",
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
    missing: str | None = None,
    constraint: Callable[..., Any] | None = None,
    noise: str | None = None,
    likelihood: LearnedLikelihood | None = None,
    time_limit: float | None = None,
    columns: Any = None,
    sheet: Any = None,
    unit: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    precision: float | None = None,
    failed: str | None = None,
    periodic: Sequence[str] | str | None = None,
    robust: bool = False,
    by: str | None = None,
) -> Posterior:
    """The posterior of a simulator's parameters given observed outputs, with checks of whether to trust it.

    Args:
        simulator: maps parameters ``(B, d)`` to outputs ``(B, k)``, a series ``(B, T, m)``, a field
            ``(B, H, W)``, or a list of logs of any length.
        prior: a torch distribution over ``(d,)``, a dict of named ones, a posterior, or a table of draws,
            which may be a file's path.
        observed: independent observations ``(N, k)``, a series, a field or a log: an array, a DataFrame or a
            file's path. Several logs come as a list.
        budget: the most simulator runs that may be spent, the checks' included. By default 10,000.
        method: ``"neural"`` for any simulator, or ``"nested_mts"`` for a :class:`LatentModel`.
        options: replaces settings of the method, such as ``{"rounds": 4}``.
        batched: false for a simulator that takes one parameter vector.
        summary: reduces one run's output, and each observation, to fewer numbers.
        workers: the number of local processes that simulate.
        executor: simulates on this ``concurrent.futures`` executor instead.
        output_dir: a folder for the result, its report, the logs and all that ``resume`` needs.
        resume: go on with the run in ``output_dir``. A larger budget extends it.
        trainer: keyword arguments for ``lightning.Trainer``.
        progress: whether to show a progress bar; by default on a terminal only.
        context: the conditions ``(N, c)`` of the observations, or the names of their columns in the data.
        missing: ``"ignore"`` says that NaN or empty cells were not observed. ``"outcome"`` says that
            they are a result, such as a timeout, and that the simulator's NaN means the same.
        failed: ``"unrecorded"`` says that nobody counted the failures, so the data are given that a run
            succeeded. By default the data also say that no run failed.
        periodic: the parameters whose two bounds are the same point, such as an angle or a time of day.
        constraint: says which parameters are allowed, by name or as ``(B, d)``: ``lambda a, b: a < b``.
        noise: for a simulator without noise, how the data were measured: ``"normal"``, ``"student"``,
            ``"lognormal"``, ``"poisson"`` or ``"negative_binomial"``. The noise's size becomes a parameter.
        likelihood: one from ``fit_likelihood`` to start from. Its runs do not count against the budget.
        time_limit: the seconds that the fit may take, in place of a budget or as well.
        precision: go on until each ``mc_error`` is under this many posterior sds, such as 0.1.
            ``budget`` and ``time_limit`` are then only ceilings, and the budget is by default a million.
        robust: fit what the model can reproduce. Gross values and features that it cannot match are set
            aside, and the check ``set_aside`` names them.
        by: the column that says whose each row is. With :func:`per_group` entries in the prior the groups are
            pooled, and the result has ``groups``. If a run is a log, each group is one observation.
            Otherwise the result maps each group's label to its own posterior.
        columns: the data's columns that hold the outputs. This and the next four are those of
            :func:`read_observations`. A dict gives each table its own: ``sheet={"context": "Doses"}``.
        sheet: the sheet of a workbook.
        unit: that of durations and timestamps.
        decimal: the decimal mark, where a file leaves it open.
        encoding: that of a text file which is not Unicode.

    Example:
        >>> import torch, mtsinfer
        >>> simulator, prior = mtsinfer.simulators.GaussianLocation(), torch.distributions.Normal(0, 1)
        >>> posterior = mtsinfer.fit_posterior(simulator, prior, [1.0], budget=1000, options={"rounds": 1})
        >>> abs(float(posterior.mean) - 0.5) < 0.15  # The exact mean is 0.5.
        True
    """
    call = dict(locals())
    running = {"batched": batched, "summary": summary, "workers": workers, "executor": executor}
    settings = configure(METHODS, method, options)
    if likelihood is not None and not isinstance(likelihood, LearnedLikelihood):
        raise InputError(
            f"likelihood={likelihood!r} is none from fit_likelihood. For a file, use mtsinfer.load."
        )
    pooled = has_per_group(prior)
    reading = Reading(columns, sheet, unit, decimal, encoding)
    if by is not None and not pooled and not returns_logs(call, reading):
        return fit_separately(fit_posterior, call)  # type: ignore[return-value]
    given = (
        read_pooled(call, reading)
        if pooled
        else Observations(
            observed, simulator, summary, context, missing, reading, likelihood and likelihood._layout, by
        )
    )
    prior, given.notes = read_draws(prior, simulator, reading)
    job = Job(
        simulator=simulator,
        observed=observed,
        given=given,
        context=context,
        missing=missing,
        failed=failed,
        periodic=periodic,
        method=method,
        settings=settings,
        budget=default_budget(time_limit, precision) if budget is None else budget,
        budget_given=budget is not None,
        seed=seed,
        running={**running, "naming": given.naming},
        output_dir=output_dir,
        resume=resume,
        trainer=trainer,
        progress=progress,
        time_limit=time_limit,
        precision=precision,
    )
    names, default_only = (
        getattr(simulator, "parameter_names", None),
        {"noise": noise, "likelihood": likelihood},
    )
    for name, value in (default_only | {"time_limit": time_limit, "precision": precision}).items():
        if value is not None and method != "neural":
            raise InputError(f'{name}= needs method="neural". Remove one of the two.')
    if not isinstance(robust, bool):
        raise InputError(f"robust must be True or False, not {robust!r}.")
    if robust and method != "neural":
        raise InputError('robust=True needs method="neural". Remove one of the two.')
    rounds = RobustRounds if robust else SimulatingRounds
    if time_limit is not None and job.settings.rounds is not None:
        raise InputError("With time_limit=, the rounds are chosen as the fit goes. Remove the option rounds.")
    if noise is not None and (likelihood or summary is not None or job.settings.likelihood != "auto"):
        raise InputError("noise= states the likelihood of each output. Leave out summary and likelihood.")
    if pooled:
        return fit_pooled(job, prior, noise, constraint, likelihood=likelihood, robust=robust)
    if noise is not None:
        return rounds(job, *with_noise(noise, prior, names, constraint, job.observations)).fit()
    if likelihood is not None:
        prior = likelihood._read_prior(prior, names, constraint)
        return rounds(job, prior, likelihood._noise, likelihood._inheritance(job, prior)).fit()
    prior = as_prior(prior, names, constraint)
    if method in NEURAL_METHODS:
        return rounds(job, prior).fit()
    if list(running.values()) != [True, None, 1, None]:
        raise InputError(f"method={method!r} takes none of {', '.join(running)}. Remove them.")
    return nested.fit_nested(job, prior.with_periodic(periodic))
