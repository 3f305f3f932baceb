"""What the runs expect of one value, given the values around it."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.neural.training.soap import Soap

# By the number of axes: how far a patch reaches from its middle. A row has none, and a field two.
_REACHES = {0: 0, 1: 6, 2: 2}
# With many channels the reach is shorter, so that a patch has about this many values at most.
_MOST_VALUES = 200
_WIDTH = 48
# Training takes each value about so often, within these limits. More would learn the few runs by heart.
_EPOCHS = 10
# That is hard with far fewer inputs than this, which get as many times more.
_MANY_INPUTS = 20
_FEWEST_STEPS = 40
_MOST_STEPS = 250
_WARMING_STEPS = 10
_BATCH = 192
_RATE = 1e-2
_DECAY = 0.02
# Half of the patches lose this share of their values in training, or that of the data's gaps if it is more.
_HIDDEN_SHARE = 0.15
# In standard deviations: a gross neighbour counts as no larger, since no run shows what follows from it.
_LARGEST_INPUT = 4.0
# Misses are fitted as Student's with these degrees of freedom, so that a few large ones do not set the scale.
_FREEDOM = 6.0
_LOG_SCALES = (-6.0, 2.0)
# A channel's whole course is described by these quantiles of its values, and the last of its changes.
_QUANTILES = (0.2, 0.5, 0.8)
_LEAST_CHANGE = 1e-2
_CHUNK = 4096


class _Known(NamedTuple):
    """Attributes:
    scores: ``(n, k + 1)``, with a last column of gaps that stands for all places beyond the edge.
    wholes: ``(n, w)``, what holds for a whole observation: its context, and its channels' courses.
    """

    scores: Tensor
    wholes: Tensor


class Neighbours(nn.Module):
    """Predicts each score of an observation from the others of its patch, and from its context.

    A patch is a whole row, some steps of a series, or a square of a field.

    Args:
        shape: of one observation, with the channels last. A row is one place with many channels.
    """

    def __init__(self, shape: tuple[int, ...], context_dim: int) -> None:
        super().__init__()
        *axes, self._channels = shape
        self._shape = shape
        self._patches = _patches(axes, self._channels)
        places = itertools.product(*(torch.linspace(-1, 1, size).tolist() for size in axes))
        self._places = torch.tensor(list(places)).view(len(self._patches), len(axes))
        size = self._patches.shape[1]
        self._middle = (size - self._channels) // 2
        courses = bool(axes) * self._channels * (len(_QUANTILES) + 1)
        self.layers = nn.Sequential(
            nn.Linear(2 * size + len(axes) + context_dim + courses, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, 2 * self._channels),
        )
        self.linear = nn.Linear(size, self._channels, bias=False)
        nn.init.zeros_(self.linear.weight)
        self.float()

    @torch.enable_grad()
    def learn(self, ranges: Tensor, context: Tensor, gap_share: float) -> None:
        """From the runs' lowest and highest scores ``(2, n, k)``, which differ for an atom."""
        optimizer = Soap(self.parameters(), _DECAY)
        known = self._known(ranges.mean(0), context)
        # An atom is spread over its range, or a scale would shrink to nothing around it.
        targets = ranges[0].lerp(ranges[1], torch.rand_like(ranges[0])).flatten().float()
        hidden = max(_HIDDEN_SHARE, gap_share) * (torch.arange(_BATCH)[:, None] % 2)
        epochs = _EPOCHS * max(_MANY_INPUTS // (2 * self._patches.shape[1] + known.wholes.shape[1]), 1)
        steps = min(max(epochs * len(targets) // _BATCH, _FEWEST_STEPS), _MOST_STEPS)
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = _RATE * min(
                (step + 1) / _WARMING_STEPS, 2 - 2 * step / steps, 1
            )
            cells = torch.randint(len(targets), (_BATCH,))
            means, scales = self._predict(known, cells, hidden)
            squares = ((targets[cells] - means) / scales).square()
            loss = (scales.log() + (_FREEDOM + 1) / 2 * (squares / _FREEDOM).log1p()).mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step()

    @torch.no_grad()
    def misses(self, scores: Tensor, context: Tensor, aside: Tensor) -> Tensor:
        """``(n, k)``: each score's standardized miss. Those set ``aside`` are no neighbours."""
        known = self._known(scores.masked_fill(aside, torch.nan), context)
        found = [self._predict(known, cells) for cells in torch.arange(scores.numel()).split(_CHUNK)]
        means, scales = (torch.cat(each).view(scores.shape) for each in zip(*found, strict=True))
        return (scores - means) / scales

    def largest_nearby(self, values: Tensor) -> Tensor:
        """``(n, k)``: the largest of some positive ``values`` in each one's patch."""
        largest = functional.pad(values, (0, 1))[:, self._patches].amax(2)
        return largest.repeat_interleave(self._channels, 1)

    def _known(self, scores: Tensor, context: Tensor) -> _Known:
        scores = scores.float().clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        wholes = [context.float()]
        if len(self._shape) > 1:
            # Without them the network would have to guess how rough a course is from the few steps nearby.
            course = scores.reshape(len(scores), *self._shape)
            changes = course.diff(dim=1).abs().flatten(1, -2).nanquantile(_QUANTILES[-1], 1)
            levels = course.flatten(1, -2).nanquantile(scores.new_tensor(_QUANTILES), 1)
            wholes += [(changes + _LEAST_CHANGE).log(), *levels]
        return _Known(functional.pad(scores, (0, 1), value=torch.nan), torch.cat(wholes, -1).nan_to_num())

    def _predict(self, known: _Known, cells: Tensor, hidden: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The means and the scales of some ``cells``, which are counted through all observations."""
        rows = cells // self._channels // len(self._patches)
        places = cells // self._channels % len(self._patches)
        channels = (cells % self._channels)[:, None]
        patches = known.scores[rows[:, None], self._patches[places]]
        seen = patches.isfinite().scatter(1, self._middle + channels, False)
        if hidden is not None:
            seen &= torch.rand(seen.shape) >= hidden
        patches = patches.where(seen, 0.0)
        inputs = torch.cat([patches, ~seen, self._places[places], known.wholes[rows]], -1).float()
        means, log_scales = self.layers(inputs).chunk(2, -1)
        means = (means + self.linear(patches)).gather(1, channels)[:, 0]
        return means, log_scales.gather(1, channels)[:, 0].clamp(*_LOG_SCALES).exp()


def _patches(axes: list[int], channels: int) -> Tensor:
    """``(places, size)``: the columns around each place, with -1 beyond the edge."""
    reach = _REACHES[len(axes)]
    while reach > 1 and (2 * reach + 1) ** len(axes) * channels > _MOST_VALUES:
        reach -= 1
    places = math.prod(axes)
    columns = torch.arange(places * channels).view(*axes, channels)
    columns = functional.pad(columns, (0, 0, *[reach] * (2 * len(axes))), value=-1)
    for axis in range(len(axes)):
        columns = columns.unfold(axis, 2 * reach + 1, 1)
    return columns.movedim(len(axes), -1).reshape(places, -1)
