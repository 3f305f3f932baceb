"""What fit_mle and the nested posterior share: their data, the run of their recursion and their record."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.misspecification import check_outputs
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.differentiable.blocks import RecursionModule, Setup
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.model import NEURAL, CheckedModel
from mtsinfer.differentiable.spaces import BoxSpace
from mtsinfer.differentiable.start import find_start
from mtsinfer.errors import InputError, whole_number
from mtsinfer.fitting.folder import digest
from mtsinfer.fitting.job import Job
from mtsinfer.readers.given import Observations
from mtsinfer.results.record import FitRecord
from mtsinfer.seeding import seeded
from mtsinfer.simulators.latent import LatentModel

# The share of the budget that is kept for the standard errors or the importance weights at the end.
_CLOSING_SHARE = 0.08
# The share that is kept for outputs simulated at the answer, and the least and the most of them.
_PREDICTIVE_SHARE, _LEAST_PREDICTIVE, _MOST_PREDICTIVE = 0.04, 100, 5000


def latent_data(job: Job, least_budget: int) -> Dataset:
    """Check that the job suits a differentiable method, and read its observations and their context."""
    model = job.simulator
    if not isinstance(model, LatentModel):
        raise InputError(
            f"The method {job.method!r} needs an instance of a mtsinfer.LatentModel, with latent and output, "
            f"not {model!r}. {NEURAL}"
        )
    whole_number(job.budget, "budget", least_budget)
    try:
        data = job.observations.shaped(1)
    except InputError as error:
        raise InputError(f"{error} A LatentModel has one output, never a vector. {NEURAL}") from None
    if job.context is None and (implied := model.context_of(data.values[:, 0])) is not None:
        if job.observations.numbers.isnan().any():
            raise InputError(
                f"Each observation of this model depends on others, so {job.method!r} can take no gaps. "
                "Leave their rows out, and give each remaining one its context."
            )
        return data._replace(context=Observations(data.values, context=implied).shaped(1).context)
    return data


def closing_draws(job: Job) -> int:
    return int(_CLOSING_SHARE * job.budget)


@contextmanager
def recursion(
    job: Job,
    data: Dataset,
    space: BoxSpace,
    names: list[str],
    identity: Mapping[str, Any],
    build: Callable[[Setup, Any], Any],
    climbs: int,
) -> Iterator[Any]:
    """Run the module that ``build`` makes to its end, and hold the run's folder while it is concluded."""
    model, settings = CheckedModel(job.simulator), job.settings
    context = None if data.context is None else data.context[-1:]
    with seeded(0, "probe"), torch.inference_mode(False):
        probes = space.probes()
        model.probe(probes, context)
        outputs = model.output(model.sample(probes, 1)[:, 0].unbind(-1), probes, context)
    shared = {
        "model": [type(job.simulator).__qualname__, digest(outputs.float().nan_to_num())],
        "observation": digest(data.values),
        "context": None if data.context is None else digest(data.context),
    }
    with job.open({**identity, **shared}) as folder, torch.no_grad():
        checkpoint = folder.load_checkpoint()
        # The start is found again rather than stored, with the budget that it had the first time.
        first = job.budget if checkpoint is None else checkpoint.fields["first_budget"]
        sample = Sample.of(data.values[:, 0], data.context)
        limit = job.budget - closing_draws(job) - _predictive_draws(job)
        with seeded(job.seed, "start"):
            start = find_start(model, space, sample, first, settings.estimator, settings.pivot, climbs)
            module = build(Setup(model, space, start, names, job.seed, job.budget, first, limit), settings)
        module.run(job.driver, folder, checkpoint)
        with seeded(job.seed, "closing", len(module.history)):
            yield module


def fit_record(
    job: Job, data: Dataset, module: RecursionModule, draw: Callable[[int], Tensor], checks: list[Check]
) -> FitRecord:
    """Simulate at θ from ``draw``, to check the model against the observations, and gather the record."""
    model, estimator = module.problem.model, module.problem.start.estimator
    theta = draw(_predictive_draws(job))
    rows = torch.randperm(max(len(theta), len(data.values)))[: len(theta)] % len(data.values)
    context = None if data.context is None else data.context[rows]
    outputs = model.output(model.sample(theta, 1)[:, 0].unbind(-1), theta, context).expand(len(theta))
    finite = outputs.isfinite()
    predictive, context = outputs[finite, None], None if context is None else context[finite]
    diagnostics = Diagnostics([check_outputs(data, predictive, context), *checks])
    chosen = {"estimator": estimator.name, "pivot": estimator.pivot.name, "iterations": len(module.history)}
    settings = {**job.described, "budget": job.budget, **chosen}
    return FitRecord.of(
        data,
        predictive,
        context,
        traces=module.traces(),
        settings=settings,
        simulations=model.spent,
        diagnostics=diagnostics,
    )


def _predictive_draws(job: Job) -> int:
    return min(max(int(_PREDICTIVE_SHARE * job.budget), _LEAST_PREDICTIVE), _MOST_PREDICTIVE)
