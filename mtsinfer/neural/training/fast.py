"""The default's fast timescale: the likelihood is trained until held-out runs show no more gain."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.training.descent import Schedule
from mtsinfer.neural.training.snapshots import Snapshots

_RATE = 1.2e-2
# From this many observations on, the noise of the last weights adds up too. These are its ramp and floor.
_MANY_OBSERVATIONS, _AVERAGING = 20, (0.6, 0.12)
# A step of a series says so little about θ that the noise of the last weights would drown it. So they are
# averaged at a steady rate: this is a Schedule's rate, ramp and floor.
_SERIES_RATES = (1.8e-2, 0.5, 0.25)
# At a work of 1 there are _STEPS, tested in blocks of at least _BLOCK, and in at most _MOST_BLOCKS.
_STEPS, _LEAST_STEPS, _BLOCK, _MOST_BLOCKS = 280, 5, 25, 20
# Below about this many output values in a batch, a step costs Python's overhead and no less.
_BATCH_VALUES, _ROW_OVERHEAD, _LEAST_BATCH = 1500, 3, 24
# Past this work, an early round of independent rows needs only a share of it to say where to simulate.
_ENOUGH_EARLY, _EARLY_SHARE = 0.42, 0.4
# One step of a series says little about θ, so its batches are larger. Past _USUAL_LENGTH steps each says
# less still, and the last round trains on nearly as many more as the series is longer.
_SERIES_BATCH, _USUAL_LENGTH = 3.0, 200
_EARLY_SERIES, _LAST_SERIES = (0.6, 0.2), (1.5, 0.42)  # a factor on the steps, and a power of the length
# Even a first round must learn how θ acts, unless its work is below _LEAST_WORK.
_LEAST_SERIES_STEPS, _LEAST_WORK = 100, 0.2
# The held-out loss is taken over about this many output values, and at least this many runs.
_TEST_VALUES, _TEST_STEPS, _LEAST_TESTED = 40_000, 20_000, 500
# Rows that are seen fewer times than this are not overfitted, and the held-out loss is too noisy to stop by.
_SAFE_EPOCHS = 3
# With this many rows the last weights are the best, whatever that noise says.
_PLENTY = 100_000
# In nats over all observations: a smaller fall of the held-out loss is no gain.
_GAIN = 0.005
# In nats for each run: a gain of this much over the baseline is kept even if it may be chance.
_SURE_GAIN = 0.02
# The shape is judged on about this many values, and never on fewer runs than _LEAST_SHAPED.
_SHAPE_VALUES, _LEAST_SHAPED = 100_000, 50


def train_likelihood(current: Round, work: float, average: Likelihood) -> Iterator[Block]:
    """Train ``current.likelihood``, and leave in ``average``, a copy of it, its weights at half time."""
    likelihood, runs = current.likelihood, current.state.runs
    testing, columns, length = held_out(len(runs)), round(likelihood.passes), likelihood.rows_per_run
    most = _TEST_VALUES // columns if length == 1 else _TEST_STEPS // length
    tested = testing.nonzero()[-max(most, _LEAST_TESTED // length + 2) :, 0]
    test, test_weights, weights = (
        likelihood.encode(runs[tested]),
        current.weights[tested],
        current.weights * ~testing,
    )

    @torch.no_grad()
    def losses(model: Likelihood) -> Tensor:
        return -model.log_prob(test) * test_weights / test_weights.mean()

    rows = float(weights.sum()) * length
    steps, batch, rate, *_ = schedule = _schedule(work, columns, length, rows, current.last)
    if length == 1 and current.last and len(current.data.values) >= _MANY_OBSERVATIONS:
        schedule = Schedule(steps, batch, rate, *_AVERAGING)
    may_overfit = length == 1 or (steps * batch > _SAFE_EPOCHS * rows and rows < _PLENTY)
    gain = _GAIN / len(current.data.values) / max(work, 1) ** (2 / 3)
    # The average of recent iterates is what is tested and kept: it lacks the noise of the steps.
    snapshots = Snapshots(average, float(losses(average).mean()), gain)
    descent, block = current.descent(weights, schedule, average), max(_BLOCK, steps // _MOST_BLOCKS)
    while descent.step < descent.end:
        descent.advance(block)
        snapshots.take(loss := float(losses(average).mean()), best=not may_overfit or rows > _PLENTY)
        yield "fast", {"held_out_loss": loss}
        if may_overfit and snapshots.waited >= 2 + current.last:
            descent.end_within(block)
    snapshots.restore(likelihood)
    current.schedules[current.chosen] = schedule._replace(steps=descent.step)
    # A series' baseline has seen only a sample of the steps, so its network always stays.
    if current.last and length == 1:
        # A network that does no better than the baseline only adds noise to it.
        snapshots.restore(average)
        average.flow.forget()
        gains = (losses(average) - losses(likelihood))[test_weights == 1]
        if len(gains) > 1 and gains.mean() < min(float(gains.std()) / len(gains) ** 0.5, _SURE_GAIN):
            current.schedules[current.chosen] = schedule._replace(steps=0)
            return likelihood.flow.forget()
    snapshots.restore(average, share=0.5)
    if current.last:
        average.flow.make_normal(_settle_shape(current))


@torch.no_grad()
def _settle_shape(current: Round) -> bool:
    """Make the mixtures single Gaussians if held-out runs at the posterior fit those as well.

    A mixture's tails are learned from the few runs that reach them, and an outlier would be misjudged.
    """
    likelihood, runs = current.likelihood, current.state.runs
    rows = (held_out(len(runs)) & (current.weights == 1)).nonzero()[:, 0]
    most = _SHAPE_VALUES // (likelihood.rows_per_run * len(likelihood.coding.kept)) + _LEAST_SHAPED
    if len(rows) < 2 * _LEAST_SHAPED:
        return False
    test = likelihood.encode(runs[rows[current.central(runs.theta[rows])][-most:]])
    mixed = likelihood.log_prob(test)
    likelihood.flow.make_normal(True)
    gains = mixed - likelihood.log_prob(test)
    # A series' gain is a sum over many steps, and in a run that explodes it says nothing about the data.
    gain = gains.mean() if likelihood.rows_per_run == 1 else gains.median()
    spread = gains.std() if likelihood.rows_per_run == 1 else 2 * (gains - gain).abs().median()
    normal = bool(gain < min(float(spread) / len(gains) ** 0.5, _SURE_GAIN))
    likelihood.flow.make_normal(normal)
    return normal


def _schedule(work: float, columns: int, length: int, rows: float, last: bool) -> Schedule:
    if length == 1 and not last:
        work = min(work, max(_ENOUGH_EARLY, _EARLY_SHARE * work))
    # More work goes partly into larger batches, which cost less for each simulation.
    growth = max(work, 1) ** (1 / 3)
    steps, batch = (
        _STEPS * work / growth,
        growth * max(_BATCH_VALUES / (columns + _ROW_OVERHEAD), _LEAST_BATCH),
    )
    if length > 1:
        factor, power = _LAST_SERIES if last else _EARLY_SERIES
        longer = max(length / _USUAL_LENGTH, 1) ** power
        steps, batch = steps * factor * longer, batch * _SERIES_BATCH * longer
        steps = max(steps, min(work / _LEAST_WORK, 1) * _LEAST_SERIES_STEPS * (length / _USUAL_LENGTH) ** 0.5)
    return Schedule(
        max(round(steps), _LEAST_STEPS),
        int(min(batch, rows / 2 + 8)),
        *(_SERIES_RATES if length > 1 else [_RATE]),
    )
