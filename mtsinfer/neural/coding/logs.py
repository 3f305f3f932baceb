"""How a log is shown to a candidate: each event on the networks' scale, and what came before it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from scipy import signal
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.relations import Relations
from mtsinfer.events import Block, Events
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.coding.scaling import Scaling

# Scales are fitted to about this many rows, of no fewer logs than _LEAST_LOGS.
_FITTED_ROWS = 30_000
_LEAST_LOGS = 100
# In standard deviations: the past holds no score that is larger, so that one wild value is soon forgotten.
_LARGEST = 4.0
# The past has means over about so many events, and over all. A wide table has only the last row and that.
_MEMORIES = (4, 16)
_MOST_REMEMBERED = 6
# In median waits: how busy it has been is measured over these spans of time.
_SPANS = (0.5, 1.5, 4.5, 13.5, 40.0)
# This share of the median is added to a distance from a bound, so that a tie in rounded data has a logarithm.
_OFFSET = 2e-3
# In its spread over all events: a part of the past that never varies at a log's end is seen this finely.
_FINEST = 0.01


class Coded(NamedTuple):
    """A block of logs. L is the length of its longest.

    Attributes:
        distances: ``(B, L, k)``, each modelled column's distance from its base.
        outputs: ``(B, L, k, 4)``: its three scores, and 1 where it counts.
        past: ``(B, L + 1, f)``: what came before each event, and at last what came before the end.
    """

    block: Block
    distances: Tensor
    outputs: Tensor
    past: Tensor

    @property
    def final(self) -> Tensor:
        """``(B, f)``: the past at each log's end."""
        return self.past[torch.arange(len(self.past)), self.block.counts]


@dataclass(frozen=True)
class LogCoding:
    """Attributes:
    offsets: added to each column's distances.
    seen: ``(2, k)``: which modelled columns count in a log's first row, and in the later ones.
    followed: the columns whose level is part of the past, since their distance does not show it.
    lowest, grain: ``(m,)``: the least level of each column, and a small step above that.
    spans: the spans of time, or none where there is no clock.
    past, ending: the scales of the past, as it is at any event and as it is at a log's end.
    """

    relations: Relations
    offsets: Tensor
    coding: OutputCoding
    seen: Tensor
    followed: list[int]
    lowest: Tensor
    grain: Tensor
    spans: Tensor
    past: Scaling | None = None
    ending: Scaling | None = None

    @classmethod
    def fit(cls, relations: Relations, runs: Events, theta: Tensor, observed: Events) -> Self:
        """The last of the ``runs`` set the scales. ``theta`` are their scaled parameters."""
        latest = torch.arange(len(runs) - 1, -1, -1)
        runs = runs[latest].within(_FITTED_ROWS, _LEAST_LOGS)
        blocks = [relations.arranged(block) for block in runs.blocks()]
        distances, places, owners = _rows(relations, blocks)
        thinned = slice(None, None, 1 + len(distances) // (2 * _FITTED_ROWS))
        first = distances[places == 0]
        distances = distances[thinned]
        typical = distances.where(distances > 0, torch.nan).nanmedian(0).values.nan_to_num(1.0)
        bounded = torch.tensor([base.bound for base in relations.bases])
        offsets = _OFFSET * typical * (bounded & (distances != distances.round()).any(0))
        own = _rows(relations, [relations.arranged(block) for block in observed.blocks()])[0]
        shown = (torch.cat([distances[:1], own[:_FITTED_ROWS]]) + offsets).where(relations.free, torch.nan)
        weights = torch.ones_like(distances[:, 0])
        coding, seen = OutputCoding.fit(
            theta[latest][owners[thinned]], distances + offsets, weights, shown, True
        )
        varies = (first != first[0]).any(0)[coding.kept]
        marks = range(relations.times, len(relations.order))
        followed = [*range(min(relations.times, 1)), *(at for at in marks if relations.bases[at].terms)]
        levels = torch.cat([block.rows[block.real] for block in blocks] + [relations.origin[None]])
        spans = typical[: min(relations.times, 1)].outer(typical.new_tensor(_SPANS)).flatten()
        patterns = torch.stack([seen[0] & varies, seen[0]])
        plain = cls(relations, offsets, coding, patterns, followed, levels.amin(0), typical, spans)
        return plain._scaled([plain._coded(block) for block in blocks])

    @property
    def past_size(self) -> int:
        assert self.past is not None
        return len(self.past.center)

    def __call__(self, block: Block) -> Coded:
        coded = self._coded(self.relations.arranged(block))
        assert self.past is not None
        return coded._replace(past=(coded.past - self.past.center.float()) / self.past.spread.float())

    def near_end(self, past: Tensor) -> Tensor:
        """The same past, magnified around the values at which logs end."""
        assert self.ending is not None
        return ((past - self.ending.center.to(past)) / self.ending.spread.to(past)).asinh()

    def log_slopes(self, coded: Coded) -> Tensor:
        """``(B,)``: what turns the log density of each log's scores into that of its rows."""
        values = coded.distances.new_zeros(*coded.distances.shape[:2], len(self.offsets))
        values = values.index_copy(2, self.coding.kept, coded.distances) + self.offsets
        slopes = self.coding.log_slopes(values.flatten(0, 1)).view_as(coded.distances)
        return slopes.where(coded.outputs[..., 3] > 0, 0.0).sum((1, 2))

    def _coded(self, block: Block) -> Coded:
        distances = self.relations.distances(block.rows)
        scores = (
            self.coding((distances + self.offsets).flatten(0, 1)).float().unflatten(0, block.rows.shape[:2])
        )
        seen = self.seen[torch.arange(block.rows.shape[1]).clamp(max=1)] & block.real[..., None]
        outputs = functional.pad(scores, (0, 1), value=1.0).where(seen[..., None], 0.0)
        past = torch.cat([self._remembered(outputs[..., 0]), self._state(block.rows)], -1)
        return Coded(block, distances[..., self.coding.kept], outputs, past)

    def _remembered(self, scores: Tensor) -> Tensor:
        """The latest scores, their means over longer spells, and how many there were."""
        last = functional.pad(scores.clamp(-_LARGEST, _LARGEST), (0, 0, 1, 0))
        counts = torch.arange(last.shape[1], dtype=last.dtype)[:, None].expand(len(last), -1, -1)
        parts = [counts.log1p(), (counts == 0).float(), last, last.cumsum(1) / (counts + 1)]
        if last.shape[2] <= _MOST_REMEMBERED:
            parts.append(functional.pad(last[:, :-1], (0, 0, 1, 0)))
            for length in _MEMORIES:
                means = signal.lfilter([1 / length], [1, 1 / length - 1], last.numpy(), axis=1)
                parts.append(torch.from_numpy(means).float())
        return torch.cat(parts, -1)

    def _state(self, rows: Tensor) -> Tensor:
        """The time and the running totals, how busy it has been, and the work that is still under way."""
        before = self.relations.before(rows)
        heights = (before - self.lowest)[..., self.followed] / self.grain[self.followed]
        parts = [heights, heights.clamp(min=0).log1p()]
        if times := self.relations.times:
            clock = (rows[..., :1] - self.lowest[0]) / self.spans
            parts.append(functional.pad(clock.logcumsumexp(1) - clock, (0, 0, 1, 0)))
            later = [column for column in self.coding.kept.tolist() if 0 < column < times]
            backlog = before[..., later].cummax(1).values - before[..., :1]
            parts.append((backlog / self.grain[later]).asinh())
        return torch.cat(parts, -1).float()

    def _scaled(self, sample: list[Coded]) -> Self:
        ends = torch.cat([coded.final for coded in sample]).double()
        rows = torch.cat([ends, *(coded.past[:, :-1][coded.block.real] for coded in sample)])
        spread, center = torch.std_mean(rows, 0, correction=0)
        # A flag is rare, and would be huge in its own standard deviations.
        spread = spread.maximum((rows - center).abs().amax(0) / (2 * _LARGEST)).clamp(min=1e-6)
        past = replace(Scaling.fit(rows[:2]), center=center, spread=spread)
        low, middle, high = ((ends - center) / spread).quantile(rows.new_tensor([0.16, 0.5, 0.84]), dim=0)
        ending = replace(past, center=middle, spread=((high - low) / 2).clamp(min=_FINEST))
        return replace(self, past=past, ending=ending)


def _rows(relations: Relations, blocks: list[Block]) -> tuple[Tensor, Tensor, Tensor]:
    """For each event: its distances, its place in its log, and that log. Without any, one of zeros."""
    distances = torch.cat([relations.distances(block.rows)[block.real] for block in blocks])
    places = torch.cat([block.real.nonzero()[:, 1] for block in blocks])
    owners = torch.cat([block.logs.repeat_interleave(block.counts) for block in blocks])
    if not len(distances):
        return distances.new_zeros(1, len(relations.order)), places.new_zeros(1), owners.new_zeros(1)
    return distances, places, owners
