"""What a run without a value means to a fit: a result of its own, a failure, or one that nobody recorded."""

import dataclasses
import warnings
from typing import Any

import torch

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import InputError
from mtsinfer.fitting.job import Job
from mtsinfer.neural.checks.failures import check_blanks, check_failures, doubts_on_failures
from mtsinfer.neural.coding.stand_ins import choose_stand_ins, restored, shown
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import NeuralState
from mtsinfer.running.blanks import unmarked
from mtsinfer.seeding import seeded

# With this many steps, one law may serve them all, and so they share their stand-ins.
_FEWEST_STEPS = 5


def prepare_outcomes(job: Job, state: NeuralState, data: Dataset) -> Dataset:
    """The data for the coming round. In them and in the ``state``'s runs, numbers stand for the blanks."""
    if not state.trained_on:
        for doubt in doubts_on_failures(job, state, data):
            warnings.warn(doubt, stacklevel=2)
    observed = restored(data.values, data.stand_ins)
    # A learned likelihood knows its own stand-ins, and no others.
    if job.missing == "outcome" and not state.inherited:
        runs = dataclasses.replace(state.runs, outputs=restored(state.runs.outputs, state.stand_ins))
        done = runs[runs.succeeded]
        causes = done.theta if done.context is None else torch.cat([done.theta, done.context], -1)
        state.stand_ins = choose_stand_ins(causes, done.outputs, observed, _channels(data, done.outputs))
        state.runs = dataclasses.replace(runs, outputs=shown(runs.outputs, state.stand_ins))
    return data._replace(
        values=shown(observed, state.stand_ins),
        stand_ins=state.stand_ins,
        unrecorded=job.failed == "unrecorded",
    )


def require_same_blanks(job: Job, learned_with_blanks: bool) -> None:
    """Refuse a learned likelihood that took a NaN for something else than this fit does."""
    if job.missing == "outcome" and not learned_with_blanks:
        raise InputError(
            'The likelihood took each run with a NaN for a failure. Learn it with missing="outcome" too.'
        )
    if learned_with_blanks and job.missing != "outcome" and callable(job.simulator):
        raise InputError('The likelihood was learned with missing="outcome". Give that here too.')


def record_outcomes(posterior: Any, job: Job, last: Round) -> Any:
    """Add the checks of blanks and failures to the posterior's record, which gets its NaNs back."""
    record = posterior.record
    stand_ins = last.data.stand_ins
    with seeded(job.seed, "failures"):
        checks = [check_failures(job, last)]
    if stand_ins is not None:
        observed = restored(record.observed, stand_ins)
        predictive = restored(record.predictive, stand_ins)
        checks.append(check_blanks(last, observed, predictive, _channels(last.data, predictive)))
        record.observed = unmarked(observed)
        record.predictive = unmarked(predictive)
        record.settings["missing"] = "outcome"
    record.diagnostics = Diagnostics([*record.diagnostics.values(), *filter(None, checks)])
    return posterior


def _channels(data: Dataset, outputs: torch.Tensor) -> int:
    """How many columns differ in kind."""
    if data.grid:
        return data.grid.channels
    width = outputs.shape[1]
    return data.channels if width >= 2 * _FEWEST_STEPS * data.channels else width
