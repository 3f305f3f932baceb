"""What the runs expect of one value, given the values around it."""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.neural.training.soap import Soap

# A series' step is predicted from this many on each side, and a field's cell from so many in each direction.
_REACHES = {0: 0, 1: 6, 2: 2}
# With many channels the reach is shorter, so that a patch has about this many values at most.
_MOST_VALUES = 200
_WIDTH = 48
_STEPS = 200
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
_CHUNK = 4096


class Neighbours(nn.Module):
    """Predicts each score of an observation from the others of its patch, and from its context.

    A patch is a whole row, some steps of a series, or a square of a field.

    Args:
        shape: of one observation, with the channels last. A row is one place with many channels.
        blind: whether to leave the neighbours out, and judge each value alone.
    """

    def __init__(self, shape: tuple[int, ...], context_dim: int, blind: bool) -> None:
        super().__init__()
        *axes, self._channels = shape
        self._blind = blind
        self._patches = _patches(axes, self._channels, blind)
        places = itertools.product(*(torch.linspace(-1, 1, size).tolist() for size in axes))
        self._places = torch.tensor(list(places)).view(len(self._patches), len(axes))
        size = self._patches.shape[1]
        self._middle = (size - self._channels) // 2
        inputs = 2 * size + len(axes) + context_dim
        self.layers = nn.Sequential(
            nn.Linear(inputs, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, 2 * self._channels),
        )
        self.linear = nn.Linear(size, self._channels, bias=False)
        nn.init.zeros_(self.linear.weight)
        self.float()

    @torch.enable_grad()
    def learn(self, scores: Tensor, context: Tensor, gap_share: float) -> None:
        """From the runs' ``scores`` ``(n, k)``."""
        optimizer = Soap(self.parameters(), _DECAY)
        padded = _padded(scores)
        for step in range(_STEPS):
            optimizer.param_groups[0]["lr"] = _RATE * min((step + 1) / 10, 2 * (1 - step / _STEPS), 1)
            cells = torch.randint(scores.numel(), (_BATCH,))
            hidden = max(_HIDDEN_SHARE, gap_share) * (torch.arange(_BATCH)[:, None] % 2)
            misses, log_scales = self._predict(padded, context, cells, hidden)
            loss = (log_scales + (_FREEDOM + 1) / 2 * (misses.square() / _FREEDOM).log1p()).mean()
            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.parameters(), 1.0)
            optimizer.step()

    @torch.no_grad()
    def misses(self, scores: Tensor, context: Tensor, aside: Tensor | None = None) -> Tensor:
        """``(n, k)``: each score's standardized miss. Those set ``aside`` are no neighbours."""
        padded = _padded(scores)
        shown = padded if aside is None else _padded(scores.masked_fill(aside, torch.nan))
        pieces = torch.arange(scores.numel()).split(_CHUNK)
        found = [self._predict(shown, context, cells, own=padded)[0] for cells in pieces]
        return torch.cat(found).double().view_as(scores)

    def largest_nearby(self, values: Tensor) -> Tensor:
        """``(n, k)``: the largest of some positive ``values`` in each one's patch."""
        if self._blind:
            return values
        padded = functional.pad(values, (0, 1))
        largest = torch.stack([row[self._patches].amax(1) for row in padded])
        return largest.repeat_interleave(self._channels, 1)

    def _predict(
        self,
        padded: Tensor,
        context: Tensor,
        cells: Tensor,
        hidden: Tensor | None = None,
        own: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The standardized misses of some ``cells``, counted through all rows, and the log scales."""
        rows = cells // (padded.shape[1] - 1)
        columns = cells % (padded.shape[1] - 1)
        places = columns // self._channels
        channels = (columns % self._channels)[:, None]
        patches = padded[rows[:, None], self._patches[places]]
        seen = patches.isfinite().scatter(1, self._middle + channels, False) & (not self._blind)
        if hidden is not None:
            seen &= torch.rand(seen.shape) >= hidden
        patches = patches.where(seen, 0.0).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        inputs = torch.cat([patches, ~seen, self._places[places], context[rows]], -1).float()
        means, log_scales = self.layers(inputs).chunk(2, -1)
        means = (means + self.linear(patches)).gather(1, channels)[:, 0]
        log_scales = log_scales.gather(1, channels)[:, 0].clamp(*_LOG_SCALES)
        return ((padded if own is None else own)[rows, columns] - means) / log_scales.exp(), log_scales


def _padded(scores: Tensor) -> Tensor:
    """With a last column of gaps, which stands for all places beyond the edge."""
    return functional.pad(scores.float(), (0, 1), value=torch.nan)


def _patches(axes: list[int], channels: int, blind: bool) -> Tensor:
    """``(places, size)``: the columns around each place, with -1 beyond the edge."""
    reach = 0 if blind else _REACHES[len(axes)]
    while reach > 1 and (2 * reach + 1) ** len(axes) * channels > _MOST_VALUES:
        reach -= 1
    places = math.prod(axes)
    columns = torch.arange(places * channels).view(*axes, channels)
    columns = functional.pad(columns, (0, 0, *[reach] * (2 * len(axes))), value=-1)
    for axis in range(len(axes)):
        columns = columns.unfold(axis, 2 * reach + 1, 1)
    return columns.movedim(len(axes), -1).reshape(places, -1)
