"""``fit_mle``."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch
from torch.distributions import Uniform

from mtsinfer.api.differentiable import closing_draws, fit_record, latent_data, recursion
from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.mle import mle_module
from mtsinfer.differentiable.settings import Mts, MultilevelMle, PaperMts, PaperSts, Sts
from mtsinfer.differentiable.spaces import BoxSpace
from mtsinfer.errors import InputError
from mtsinfer.fitting.job import Job
from mtsinfer.neural.estimating import EstimatingRounds
from mtsinfer.neural.noise import with_noise
from mtsinfer.neural.settings import Neural
from mtsinfer.options import configure
from mtsinfer.priors import as_prior
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.results.estimate import Estimate
from mtsinfer.simulators.base import numbered
from mtsinfer.storage import PathLike

METHODS: dict[str, Any] = {
    "mts": Mts(),
    "sts": Sts(),
    "multilevel": MultilevelMle(),
    "mts_paper": PaperMts(),
    "sts_paper": PaperSts(),
    "neural": Neural(),
}

# The least budget for each parameter, and the climbs from different starts that look for rival maxima.
_LEAST_DRAWS, _CLIMBS = 1000, 4
_DRAWS = 1_000_000


def fit_mle(
    model: Any,
    observed: Any,
    bounds: Any,
    *,
    budget: int | None = None,
    seed: int = 0,
    method: str = "mts",
    options: Mapping[str, Any] | None = None,
    context: Any = None,
    output_dir: PathLike | None = None,
    resume: bool = False,
    trainer: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    batched: bool = True,
    summary: Callable[..., Any] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    missing: str | None = None,
    constraint: Callable[..., Any] | None = None,
    columns: Any = None,
    sheet: Any = None,
    unit: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    noise: str | None = None,
    failed: str | None = None,
    periodic: Sequence[str] | str | None = None,
) -> Estimate:
    """Find the parameters under which the observations are most likely.

    The arguments from ``batched`` on are those of ``fit_posterior``. Of these, the first four,
    ``constraint``, ``noise``, ``failed`` and ``periodic`` serve ``method="neural"`` alone.

    Args:
        model: a :class:`LatentModel`, or with ``method="neural"`` any simulator.
        observed: N independent observations: a tensor, array, list, DataFrame or file path.
        bounds: ``(lower, upper)`` with one number for each parameter, or a dict of name → (lower, upper).
            They may be infinite, except for the neural method.
        budget: the most latent draws to spend, the checks included. A fit that is precise enough ends sooner.
            By default it is a million. The neural method counts runs, by default 300 for each observation.
        method: a key of ``METHODS``, whose fields ``options`` replaces.
        context: ``(N, c)`` covariates, which ``output`` gets as its third argument.
        output_dir: a folder for the results and the checkpoint. With ``resume``, its run goes on.
        trainer: keyword arguments for ``lightning.Trainer``.
        progress: whether to show a progress bar; None shows it on a terminal only.
    """
    running = {"batched": batched, "summary": summary, "workers": workers, "executor": executor}
    if method != "neural" and [*running.values(), constraint, noise] != [True, None, 1, None, None, None]:
        raise InputError(
            f'Only method="neural" takes {", ".join(running)}, constraint or noise. Remove them.'
        )
    if method != "neural" and periodic:
        raise InputError('Only method="neural" takes periodic. Choose it, or give bounds around the answer.')
    settings = configure(METHODS, method, options)
    given = Observations(
        observed, model, summary, context, missing, Reading(columns, sheet, unit, decimal, encoding)
    )
    job = Job(
        simulator=model,
        observed=observed,
        given=given,
        context=context,
        method=method,
        settings=settings,
        budget=_DRAWS if budget is None else budget,
        running={**running, "naming": given.naming},
        missing=missing,
        failed=failed,
        periodic=periodic,
        seed=seed,
        output_dir=output_dir,
        resume=resume,
        trainer=trainer,
        progress=progress,
    )
    names = list(getattr(model, "parameter_names", ()))
    if noise is not None:
        if summary is not None or settings.likelihood != "auto":
            raise InputError("noise= states the likelihood of each output. Leave out summary and likelihood.")
        sized = isinstance(bounds, Mapping) and "noise" in bounds and "noise" not in names
        flat = _flat_prior(*_as_box(bounds, names + ["noise"] * bool(sized and names)))
        prior, measurement = with_noise(noise, flat, names, constraint, given, flat=True)
        return EstimatingRounds(job, prior, budget is None, measurement).fit()
    box, names = _as_box(bounds, names)
    if method == "neural":
        return EstimatingRounds(
            job, as_prior(_flat_prior(box, names), None, constraint), budget is None
        ).fit()
    if isinstance(job.settings, PaperMts):
        _check_paper_start(job.settings, box)
    data = latent_data(job, least_budget=_LEAST_DRAWS * (len(names) + 1))
    if len(data.values) < len(names):
        raise InputError(
            f"{len(data.values)} observations cannot determine {len(names)} parameters. Add more, "
            "or give a prior to fit_posterior."
        )
    identity = {"bounds": [box.lower.tolist(), box.upper.tolist()], "names": names}
    with recursion(
        job, data, BoxSpace(box, data.values[:, 0]), names, identity, mle_module, _CLIMBS
    ) as module:
        theta, covariance, mc_error, checks = module.conclude(closing_draws(job))
        record = fit_record(job, data, module, lambda count: theta.expand(count, -1), checks)
        return job.deliver(Estimate(theta, covariance, mc_error, names, record))


def _flat_prior(box: Box, names: list[str]) -> dict[str, Any]:
    if not (box.upper - box.lower).isfinite().all():
        raise InputError('method="neural" starts by simulating all over the bounds. Make them finite.')
    ends = zip(names, box.lower, box.upper, strict=True)
    return {name: Uniform(low, high) if low < high else low for name, low, high in ends}


def _as_box(bounds: Any, names: list[str]) -> tuple[Box, list[str]]:
    try:
        if isinstance(bounds, Mapping):
            if names and set(bounds) != set(names):
                raise InputError(
                    f"The bounds name {list(bounds)}, but the model's parameters are {names}. Use those."
                )
            names = names or [str(name) for name in bounds]
            bounds = zip(*(bounds[name] for name in names), strict=True)
        lower, upper = bounds
    except InputError:
        raise
    except (TypeError, ValueError, KeyError):
        raise InputError(
            "Give bounds=(all the lower ones, all the upper ones), or a dict of name: (lower, upper)."
        ) from None
    box = Box(lower, upper)
    # Bounds that only stand for infinity would overflow when they are subtracted or squared.
    box = Box(*(end.where(end.abs() < 1e100, end * torch.inf) for end in (box.lower, box.upper)))
    if names and len(names) != len(box.lower):
        raise InputError(
            f"The model has the parameters {names}, but there are {len(box.lower)} bounds. Give one for each."
        )
    return box, names or list(numbered("theta", len(box.lower)))


def _check_paper_start(settings: PaperMts, box: Box) -> None:
    if settings.start is None:
        if not (box.upper - box.lower).isfinite().all():
            raise InputError(
                "The paper's algorithm starts a fifth of the way into its bounds. Make them finite, "
                "or give start."
            )
    elif (
        len(settings.start) != len(box.lower)
        or box.project(box.lower.new_tensor(settings.start)).tolist() != settings.start
    ):
        raise InputError(
            f"start={settings.start} is not within the bounds. "
            "Give one number inside them for each parameter."
        )
