"""Whether failed runs and empty cells mean what the fit takes them to mean."""

import math
import re
from collections.abc import Iterator

import torch
from scipy import stats
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.fitting.job import Job
from mtsinfer.neural.coding.stand_ins import restored
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import NeuralState
from mtsinfer.running.blanks import BLANK

# A code is looked for among this many values, or this many runs.
_SEARCHED_VALUES = 1_000_000
_LEAST_SEARCHED = 100
# A code for a failure is the least or the greatest value of all, and stands in this many runs or more.
_LEAST_REPEATS = 3
# No other value comes within this share of a code such as 999, nor within this many times their own range
# of any other code.
_NINES_APART = 0.1
_FAR_APART = 100.0
# With fewer different values than this, each may be a category.
_LEAST_LEVELS = 10
# Data without a failure are suspect where they have less than this chance, and where that moves a mean by
# _LARGEST_PULL posterior standard deviations, as judged by _DRAWS.
_LEAST_CHANCE = 0.01
_LARGEST_PULL = 0.5
_DRAWS = 2000
# The tail probability below which the data have too many blanks or too few.
_LEVEL = 0.002

_BOTH_MEANINGS = (
    "If an empty cell is a result, such as a timeout, and the simulator's NaN means the same, give "
    'missing="outcome". If such cases were never recorded, give failed="unrecorded".'
)


def doubts_on_failures(job: Job, state: NeuralState, data: Dataset) -> Iterator[str]:
    """What the first runs give reason to warn of."""
    if _gaps_may_be_failures(job, state):
        yield (
            f"The simulator returned NaN in {state.failures['nan']:,} of {len(state.runs):,} runs, which "
            f'count as failed, while missing="ignore" takes the empty cells for not observed. '
            f"{_BOTH_MEANINGS}"
        )
    first = state.runs[: max(_SEARCHED_VALUES // state.runs.outputs.shape[1], _LEAST_SEARCHED)]
    outputs = restored(first.outputs, state.stand_ins)[first.succeeded]
    if found := failure_code(outputs):
        code, column, count = found
        yield (
            f"The simulator returned {code:g} for {data.names[column]} in {count:,} of {len(outputs):,} "
            "runs, apart from all its other values. It is taken as a real value. If it marks a failure, "
            'return NaN instead. If it marks a result such as a timeout, also give missing="outcome", and '
            "leave those cells of the data empty."
        )


def failure_code(outputs: Tensor) -> tuple[float, int, int] | None:
    """A value such as −9999 among ``outputs`` ``(n, k)``, its first column, and how many runs have it."""
    for side in (-1, 1) if outputs.numel() else ():
        values = (side * outputs).nan_to_num(posinf=-math.inf, neginf=-math.inf)
        ends = values.amax(0)
        repeats = (values == ends).sum(0)
        for column in (repeats >= _LEAST_REPEATS).nonzero()[:, 0].tolist():
            code = side * float(ends[column])
            others = outputs[:, column]
            if math.isfinite(code) and _is_code(code, others[(others != code) & others.isfinite()]):
                return code, column, int(repeats[column])
    return None


@torch.no_grad()
def check_failures(job: Job, fit: Round) -> Check | None:
    """None where no run failed, or where the user has said what the failures mean."""
    if fit.data.unrecorded or not fit.network.form.can_fail:
        return None
    support = fit.prior.support
    theta = support.unrolled(support.constrain(fit.posterior.sample(_DRAWS))[0])
    log_chance = fit.network.log_chance(theta).double()
    usual = float(log_chance.median())
    share = -math.expm1(usual / len(fit.data.values))
    # To first order, the chance of success has moved each mean by its covariance with that parameter.
    scaled = (theta - theta.mean(0)) / theta.std(0).clamp(min=1e-300)
    pull = float((scaled * (log_chance - log_chance.mean())[:, None]).mean(0)[support.varying].abs().max())
    measure = "pull of the failed runs on a mean, in posterior sds"
    if usual < math.log(_LEAST_CHANCE) and pull > _LARGEST_PULL:
        advice = (
            f"At the answer {share:.0%} of the runs fail, and yet none of the {len(fit.data.values):,} "
            f"observations did, which pulls the answer to where fewer fail. {_BOTH_MEANINGS}"
        )
        return Check("failures", measure, pull, "fail", advice)
    if _gaps_may_be_failures(job, fit.state):
        advice = f"The simulator's NaNs count as failures, and the data's gaps are ignored. {_BOTH_MEANINGS}"
        return Check("failures", measure, pull, "note", advice)
    return None


def check_blanks(fit: Round, observed: Tensor, predictive: Tensor, channels: int) -> Check:
    """Compare the blanks in each channel of the data with those of runs at the answer."""
    name = "outcomes"
    measure = "tail probability of the number of empty cells"
    own = _blank_counts(observed, channels).sum(0)
    ever = _blank_counts(restored(fit.state.runs.outputs, fit.data.stand_ins), channels).sum(0)
    if (never := (own > 0) & (ever == 0)).any():
        advice = (
            f"The data have empty cells in {fit.data.names[int(never.int().argmax())]}, where no run gave "
            'NaN. Have the simulator return NaN for that result, or give missing="ignore" if they were not '
            "observed."
        )
        return Check(name, measure, 0.0, "fail", advice)
    if len(predictive) < 2:
        return Check(name, measure, None, "skipped", "Too few runs succeeded near the posterior.")
    seen = ~observed.isnan().all(0)
    counts = _blank_counts(predictive.where(seen, 0.0), channels)
    # The data are a sum of N runs, whose mean is itself known from only so many.
    size = len(observed)
    variance = (counts.var(0) + 1 / len(counts)) * size * (1 + size / len(counts))
    excess = ((own - size * counts.mean(0)).abs() - 0.5).clamp(min=0)
    chance = 2 * torch.from_numpy(stats.norm.sf((excess / variance.sqrt()).numpy()))
    # A few counts are far from normal, and have no less chance than the runs themselves give them.
    alone = torch.minimum((counts >= own).double().mean(0), (counts <= own).double().mean(0))
    value = min(float(chance.maximum(alone if size == 1 else chance).min()) * channels, 1.0)
    cells = size * int(seen.sum())
    advice = (
        f"Empty cells count as a result. They are {float(own.sum()) / cells:.1%} of the data, and "
        f"{float(counts.sum(1).mean()) * size / cells:.1%} of the runs at the answer."
    )
    if value < _LEVEL:
        return Check(name, measure, value, "fail", f"{advice} Check when the simulator returns NaN.")
    return Check(name, measure, value, "pass", advice)


def _blank_counts(values: Tensor, channels: int) -> Tensor:
    return (values == BLANK).view(len(values), values.shape[1] // channels, channels).sum(1).double()


def _gaps_may_be_failures(job: Job, state: NeuralState) -> bool:
    if job.missing != "ignore" or job.failed or not state.failures["nan"]:
        return False
    return bool(job.observations.numbers.isnan().any())


def _is_code(code: float, others: Tensor) -> bool:
    if not code or not len(others):
        return False
    distance = float((others - code).abs().min())
    if re.fullmatch(r"-?9{3,}(\.9+)?|-99(\.9+)?", f"{code:.7g}"):
        return distance > _NINES_APART * abs(code)
    if len(others.unique()) < _LEAST_LEVELS:
        return False
    if code == -1 and (others > 0).all() and (others != others.round()).any():
        return True
    return distance > _FAR_APART * float(others.max() - others.min())
