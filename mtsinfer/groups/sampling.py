"""How long the chains run: from a wide start down to the posterior, and on until they have mixed."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.groups.chains import Chains
from mtsinfer.groups.joint import Joint, Points
from mtsinfer.groups.mixing import effective_draws

# There are as many chains as take about this many outputs in all, within limits.
_OUTPUTS = 4000
_FEWEST_CHAINS = 4
_MOST_CHAINS = 64
# The proposals are fitted anew after a window of sweeps, with at least so many sweeps and draws.
_WINDOW = 6
_WINDOW_DRAWS = 32
# From one window to the next, the likelihood's power grows by at most this factor.
_COOLING = 3.0
# The chains have arrived when no mean moves by more than this many standard deviations between windows.
_ARRIVED = 1.0
_MOST_WAITING = 12
# Proposals are fitted to at most so many values of the groups, and a result keeps at most so many.
_TUNING_VALUES = 400_000
_KEPT_VALUES = 8_000_000
_MOST_KEPT = 8000
_FEWEST_KEPT = 500
# A block of the final sweeps is this share of all before it. The first _DISCARDED of them all do not count.
_BLOCK_SHARE = 0.3
_DISCARDED = 0.15
# The chains stop at this many effective draws, or at the number that is needed once they have taken
# _USUAL_OUTPUTS. They stop in any case after _MOST_OUTPUTS or _MOST_SWEEPS.
_AMPLE = 2000
_USUAL_OUTPUTS = 7e5
_MOST_OUTPUTS = 6e7
_MOST_SWEEPS = 2500
_LEAST_SWEEPS = 40
# The number that is needed. With a precision, the chains' variance is a third of its square.
_USUAL_DRAWS = 300
_DRAWS_FOR_PRECISION = 3.0


def needed_draws(precision: float | None) -> float:
    """The effective draws at which the chains' own chance is a small part of the error."""
    return (
        _USUAL_DRAWS
        if precision is None
        else min(max(_DRAWS_FOR_PRECISION / precision**2, _USUAL_DRAWS / 2), _MOST_KEPT)
    )


class Sample(NamedTuple):
    """Attributes:
    sweeps: the kept ones, with the leading axes (sweeps, chains).
    shared: the shared coordinates of every sweep.
    effective: how many independent draws those are worth, for each coordinate.
    """

    sweeps: Points
    shared: Tensor
    effective: Tensor


class Sampler:
    """Chains that start at some of the draws ``start``, which are of the likelihood raised to ``power``."""

    def __init__(self, joint: Joint, start: Points, power: float, on_sweep: Callable[[], object]) -> None:
        self._joint = joint
        self._on_sweep = on_sweep
        self._count = int(min(max(_OUTPUTS / joint.likelihood.cost, _FEWEST_CHAINS), _MOST_CHAINS))
        self._window = max(_WINDOW, _WINDOW_DRAWS // self._count)
        self._power = power
        self._recent = Points(start.shared[None], start.own[None].double())
        chosen = torch.randperm(max(len(start.shared), self._count))[: self._count] % len(start.shared)
        self.chains = Chains(joint, self._recent.flat().at(chosen))

    @torch.no_grad()
    def cool(self, power: float, patient: bool = True) -> Points:
        """Move to the likelihood raised to ``power``, and return the last draws there.

        Args:
            patient: whether to wait there until the chains have stopped drifting.
        """
        while self._power * _COOLING < power:
            self._power *= _COOLING
            self._search()
        self._power = power
        self._search()
        for _ in range(_MOST_WAITING * patient):
            before = self._recent.shared.flatten(0, 1).median(0).values
            self._search()
            draws = self._recent.shared.flatten(0, 1)
            if ((draws.median(0).values - before).abs() <= _ARRIVED * draws.std(0)).all():
                break
        return self._recent.flat()

    @torch.no_grad()
    def sample(self, needed: float, effort: float) -> Sample:
        """Go on at the present power, until the shared parameters have ``needed`` effective draws."""
        kept = _Kept(min(max(_KEPT_VALUES // self._recent.own[0, 0].numel(), _FEWEST_KEPT), _MOST_KEPT))
        while True:
            self._tune(searching=False)
            for _ in range(max(2 * self._window, round(_BLOCK_SHARE * len(kept.shared)))):
                kept.add(self._sweep())
            self._recent, shared = kept.after(_DISCARDED)
            effective = effective_draws(self._comparable(shared))
            outputs = len(kept.shared) * self._count * self._joint.likelihood.cost
            enough = max(needed, _AMPLE * min(effort, 1) * (outputs < effort * _USUAL_OUTPUTS))
            mixed = effective.min() >= enough and len(shared) >= _LEAST_SWEEPS
            if mixed or outputs > effort * _MOST_OUTPUTS or len(kept.shared) > effort * _MOST_SWEEPS:
                return Sample(self._recent, shared.flatten(0, 1), effective)

    def _search(self) -> None:
        self._tune(searching=True)
        sweeps = _stacked([self._sweep() for _ in range(self._window)])
        sources = self.chains.replace_lost()
        self._recent = Points(*(part[self._window // 3 :, sources] for part in sweeps))

    def _tune(self, searching: bool) -> None:
        shared, own = self._recent
        stride = min(math.ceil(own.numel() / _TUNING_VALUES), max(shared[..., 0].numel() // _WINDOW_DRAWS, 1))
        self.chains.tune(self._recent.at(slice(None, None, stride)), self._power, searching)

    def _sweep(self) -> Points:
        self._on_sweep()
        return self.chains.sweep()

    def _comparable(self, shared: Tensor) -> Tensor:
        """Many coordinates stand for one discrete or periodic value, and a move among them is no mixing."""
        support = self._joint.model.hierarchy.shared.support
        if not support.discrete and not support.periodic:
            return shared
        theta = support.unrolled(support.constrain(shared.flatten(0, 1))[0])
        return theta[:, support.varying].view_as(shared)


class _Kept:
    """Every sweep's shared coordinates, and evenly spaced whole sweeps with ``most`` draws at most."""

    def __init__(self, most: int) -> None:
        self.shared: list[Tensor] = []
        self._sweeps: list[Points] = []
        self._most = most
        self._stride = 1

    def add(self, points: Points) -> None:
        if len(self.shared) % self._stride == 0:
            self._sweeps.append(points)
        self.shared.append(points.shared)
        if len(self._sweeps) * len(points.shared) > self._most and len(self._sweeps) % 2:
            self._sweeps = self._sweeps[::2]
            self._stride *= 2

    def after(self, share: float) -> tuple[Points, Tensor]:
        """Both without their first ``share``."""
        sweeps = _stacked(self._sweeps[int(share * len(self._sweeps)) :])
        return sweeps, torch.stack(self.shared[int(share * len(self.shared)) :])


def _stacked(sweeps: list[Points]) -> Points:
    return Points(*(torch.stack(parts) for parts in zip(*sweeps, strict=True)))
