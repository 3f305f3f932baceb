"""A network in training. It goes in spells, and held-out runs say whether another would pay."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.pool import Entry
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Descent, Schedule
from mtsinfer.neural.training.snapshots import Snapshots

# Held-out runs are tested after blocks of at least _BLOCK steps, and at most _MOST_BLOCKS times in a spell.
_BLOCK = 25
_MOST_BLOCKS = 20
# A series' steps that are seen fewer times than this are not overfitted, and the held-out loss is too noisy
# to stop by. With _PLENTY of rows the last weights are the best, whatever that noise says.
_SAFE_EPOCHS = 3
_PLENTY = 100_000
# In nats over all observations: a smaller fall of the held-out loss within a block is no gain.
_GAIN = 0.005
# In nats for one observation: another spell pays where the last doubling of the training gained this much,
# and _SURE standard errors. Errors of N observations add up like √N.
_PAYING_GAIN = 0.03
_SURE = 2.0
# A replica that hardly trains stays where the network was, and hides its error. So each takes _REPLICA_SHARE
# of the last spell's steps up to _ENOUGH_STEPS, and beyond that _LEAST_SHARE.
_REPLICA_SHARE = 0.35
_ENOUGH_STEPS = 130
_LEAST_SHARE = 0.08
# One that sees m of the network's n rows strays from it by n / m − 1 times the network's own variance. So
# short a training does not get all of that way, and the ratio is allowed for only beyond this.
_STRAYING = 3.0

# Takes one step of an optimizer, given the loss and the rate.
Step = Callable[[torch.optim.Optimizer, Tensor, float], None]


class Trainee:
    """Trains a ``network`` on the ``runs`` that are not held out, by their ``weights``.

    Attributes:
        work: that of the last spell.
        gain: by how much the last doubling of the training lowered the held-out loss.
        paying: whether a spell twice as long promises to gain more.
        overfitted: whether held-out runs ended the last spell, so that the runs are the limit.
    """

    def __init__(
        self, network: Any, optimizer: torch.optim.Optimizer, runs: Runs, weights: Tensor, step: Step
    ) -> None:
        self.network = network
        self.earlier = network
        self.schedule = Schedule(0, 0, 0.0)
        self.work = 0.0
        self.gain = 0.0
        self.paying = False
        self.overfitted = False
        self._runs = runs
        self._weights = weights
        self.step = partial(step, optimizer)

    @property
    def entry(self) -> Entry:
        return Entry(self.network, self.earlier, self.on_half, local=not self.network.normalized)

    def spell(self, work: float, last: bool) -> Iterator[float]:
        """Train until held-out runs show no more gain or the ``work`` is done. Yields each block's loss."""
        network = self.network
        testing = held_out(len(self._runs))
        weights = self._weights * ~testing
        held_out_losses = network.tester(self._runs[testing], self._weights[testing])
        schedule = network.schedule(work, float(weights.sum()), last)
        rows = float(weights.sum()) * network.rows_per_run
        by_step = network.rows_per_run > 1
        watched = not by_step or (schedule.steps * schedule.batch > _SAFE_EPOCHS * rows and rows < _PLENTY)
        # The average of recent iterates is what is tested and kept: it lacks the noise of the steps.
        network.reopen()
        average = copy.deepcopy(network)
        observations = len(network.data.values)
        snapshots = Snapshots(
            average, float(held_out_losses(average).mean()), _GAIN / observations / max(work, 1) ** (2 / 3)
        )
        if last:
            # A high rate first undoes some of the last spell's finish, which is no sign of overfitting.
            snapshots.forget_mark()
        losses = network.losses(self._runs, weights, schedule.batch)
        descent = Descent(self.step, losses, schedule, network, average)
        block = max(_BLOCK, schedule.steps // _MOST_BLOCKS)
        while descent.step < descent.end:
            descent.advance(block)
            loss = float(held_out_losses(average).mean())
            snapshots.take(loss, best=not watched or rows > _PLENTY)
            yield loss
            if watched and snapshots.waited >= 2 + 2 * last:
                descent.end_within(block)
        snapshots.restore(network)
        # A later spell doubles all the training before it, and a first one is compared with its own middle.
        snapshots.restore(average, share=0.0 if self.work else 0.5)
        self.earlier = average
        self.work = work
        self.schedule = schedule._replace(steps=descent.step)
        self.overfitted = descent.step < schedule.steps
        if last:
            self._weigh_gain(held_out_losses(average) - held_out_losses(network), observations)

    def restart(self) -> None:
        """Count the training as undone, since the network has gone back to its start."""
        self.earlier = self.network
        self.schedule = self.schedule._replace(steps=0)
        self.paying = False

    def on_half(self) -> Any:
        """A copy that is trained further on a random half of the runs."""
        network = self.network
        steps = self.schedule.steps
        count = round(max(min(_REPLICA_SHARE * steps, _ENOUGH_STEPS), _LEAST_SHARE * steps))
        weights = self._weights * (torch.randperm(len(self._runs)) % 2)
        # The optimizer knows only this network's weights, so they are lent to the copy.
        kept = copy.deepcopy(network.state_dict())
        lent = _sharing_weights(network)
        lent.refit(self._runs, weights)
        replica = copy.deepcopy(lent)
        losses = lent.losses(self._runs, weights, self.schedule.batch)
        Descent(self.step, losses, self.schedule._replace(steps=count), lent, replica).advance(count)
        network.load_state_dict(kept)
        rows = min(float(self._weights.sum()) * network.rows_per_run, steps * self.schedule.batch)
        straying = rows / max(count * self.schedule.batch, 1) - 1
        if straying > _STRAYING:
            for own, original in zip(replica.parameters(), network.parameters(), strict=True):
                own.data.lerp_(original.data, 1 - (_STRAYING / straying) ** 0.5)
        return replica

    def _weigh_gain(self, gains: Tensor, observations: int) -> None:
        self.gain = float(gains.mean().nan_to_num())
        error = float(gains.std(correction=0)) / max(len(gains), 1) ** 0.5
        enough = max(_PAYING_GAIN / observations**0.5, _SURE * error)
        self.paying = self.gain > enough


def _sharing_weights(network: Any) -> Any:
    """A copy with buffers of its own, and the very same parameters."""
    return copy.deepcopy(network, {id(parameter): parameter for parameter in network.parameters()})
