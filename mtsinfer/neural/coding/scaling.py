"""A scale for continuous values that no outlier, offset or unit upsets, and that straightens their law."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

# Values within this many robust deviations of the median are scaled linearly, and the rest logarithmically.
# The steps of a series are compared with each other, so far more of them must keep their distances.
_CORE, _SERIES_CORE = 4.0, 10.0
# A positive column is logged by default where its upper tail is e^_SKEWED, or four, times its lower one.
_SKEWED = 1.4
# The distance between a normal distribution's quartiles. Where those coincide, the outer 90% set the scale.
_NORMAL_QUARTILES, _WIDEST_RANGE = 1.349, 20
# The knees to try, as multiples of the median: none, one amid the values, and one so far that all is log.
_KNEES = (0.0, 0.3, 1e15)
# In nats over all rows: what another scale must gain over the default.
_CLEAR_GAIN = 5.0
# A parameter crowds against a bound where its median is within this share of its range, and within
# _CROWDED_SPREADS times the distance between its quartiles.
_CROWDED, _CROWDED_SPREADS = 0.15, 1.2
_MOST_ROWS, _GROUPS = 4000, 8


@dataclass(frozen=True)
class Scaling:
    """A monotone map of each column. Differentiable.

    Attributes:
        knee: 0 for a linear scale. Otherwise the scale is logarithmic below it, and linear above.
        ceiling: where it is finite, the distance below it is scaled in place of the value.
    """

    knee: Tensor
    center: Tensor
    spread: Tensor
    core: float
    ceiling: Tensor | None = None

    @classmethod
    def fit(cls, rows: Tensor, knee: Tensor | None = None, core: float = _CORE) -> Self:
        knee = torch.zeros_like(rows[0]) if knee is None else knee
        lowest, low, center, high, highest = _bent(_quantiles(rows), knee)
        spread = torch.maximum((high - low) / _NORMAL_QUARTILES, (highest - lowest) / _WIDEST_RANGE)
        return cls(knee, center, torch.where(spread > 0, spread, center.abs().clamp(min=1e-30)), core)

    def __call__(self, rows: Tensor) -> Tensor:
        scaled = self._linear(rows)
        core = scaled.clamp(-self.core, self.core)
        return core + scaled.sign() * (scaled - core).abs().log1p()

    def log_slope(self, rows: Tensor) -> Tensor:
        beyond = (self._linear(rows).abs() - self.core).clamp(min=0)
        bend = -(self.knee * -torch.expm1(-(rows / self.knee).clamp(min=1e-300))).log()
        return bend.where(self.knee > 0, 0.0) - self.spread.log() - beyond.log1p()

    def inverse(self, scores: Tensor) -> Tensor:
        core = scores.clamp(-self.core, self.core)
        rows = self.center + self.spread * (core + scores.sign() * (scores - core).abs().expm1())
        rows = torch.where(self.knee > 0, self.knee * functional.softplus(rows, threshold=40), rows)
        return _mirrored(rows, self.ceiling)

    def _linear(self, rows: Tensor) -> Tensor:
        return ((_bent(_mirrored(rows, self.ceiling), self.knee) - self.center) / self.spread).clamp(
            -1e30, 1e30
        )


def output_scaling(values: Tensor, positive: Tensor, theta: Tensor, earlier: Tensor | None = None) -> Scaling:
    """For each ``positive`` column, the scale on which a linear regression with normal noise fits best.

    It regresses on the scaled ``theta`` and on the column before. The steps of a series are regressed on the
    ``earlier`` one instead, in groups by its size, since the network soon learns what differs between those.
    """
    knees, core, groups = (
        _knees(values, positive),
        *((_CORE, 1) if earlier is None else (_SERIES_CORE, _GROUPS)),
    )
    if not positive.any():
        return Scaling.fit(values, core=core)
    rows, losses = slice(-(min(len(values), _MOST_ROWS) // groups * groups), None), []
    for knee in knees:
        scaling = Scaling.fit(values, knee, core)
        scores = scaling(values[rows])
        before = functional.pad(scores[:, :-1], (1, 0)) if earlier is None else scaling(earlier[rows])
        order = before.argsort(dim=0, stable=True)
        own, before = (
            _residuals(theta[rows], each).gather(0, order).unflatten(0, (groups, -1))
            for each in (scores, before)
        )
        own, before = own - own.mean(1, True), before - before.mean(1, True)
        own = own - before * (own * before).sum(1, True) / before.square().sum(1, True).clamp(min=1e-30)
        losses.append(_loss(own.transpose(0, 1)).sum(0) - scaling.log_slope(values[rows]).sum(0))
    best = (torch.stack(losses) - _CLEAR_GAIN * (knees == _default_knee(values, positive))).argmin(0)
    return Scaling.fit(values, knees.gather(0, best[None])[0], core)


def parameter_scaling(theta: Tensor, lower: Tensor, upper: Tensor, outputs: Tensor) -> Scaling:
    """Log or linear for each positive parameter, whichever makes ``outputs`` more nearly linear in it."""
    positive = lower >= 0
    logged = _knees(theta, positive)[-1]
    knee = logged.where(upper.isinf(), _default_knee(theta, positive))
    rows = (~outputs[:, 0].isnan()).nonzero()[-_MOST_ROWS:, 0]
    if not positive.any() or len(rows) < 10 * theta.shape[1]:
        return Scaling.fit(theta, knee)
    outputs = outputs[rows]
    scalings = [Scaling.fit(outputs, each) for each in _knees(outputs, (outputs > 0).all(0))]
    coded = [(each(outputs), each.log_slope(outputs).sum(0)) for each in scalings]

    def loss(knee: Tensor) -> float:
        scaled = Scaling.fit(theta[rows], knee)(theta[rows])
        return float(
            torch.stack([_loss(_residuals(scaled, scores)) - slope for scores, slope in coded]).amin(0).sum()
        )

    least = loss(knee)
    for index in positive.nonzero()[:, 0]:
        other = knee.index_fill(0, index, 0.0 if knee[index] else float(logged[index]))
        if (found := loss(other)) < least - _CLEAR_GAIN:
            knee, least = other, found
    return Scaling.fit(theta, knee)


def near_ceilings(scaling: Scaling, theta: Tensor, lower: Tensor, upper: Tensor) -> Scaling:
    """Take the log of the distance to the upper bound, for each parameter that crowds against it.

    A persistence acts through 1 − φ, and differences near 1 would be lost on the scale of the rest.
    """
    quantiles = _quantiles(theta)
    room = (_CROWDED * (upper - lower)).minimum(_CROWDED_SPREADS * (quantiles[3] - quantiles[1]))
    crowded = (upper - quantiles[2] < room) & (_skew(quantiles) < -_SKEWED / 2)
    ceiling = upper.where(crowded & (upper - lower).isfinite(), torch.inf)
    distances = _mirrored(theta, ceiling)
    knee = _knees(distances, ceiling.isfinite())[-1].where(ceiling.isfinite(), scaling.knee)
    return dataclasses.replace(Scaling.fit(distances, knee), ceiling=ceiling)


def _mirrored(rows: Tensor, ceiling: Tensor | None) -> Tensor:
    return rows if ceiling is None else torch.where(ceiling.isfinite(), ceiling - rows, rows)


def _bent(rows: Tensor, knee: Tensor) -> Tensor:
    """The inverse of the softplus function, in the columns that have a knee."""
    if not knee.any():
        return rows
    ratios = (rows / knee.where(knee > 0, 1.0)).clamp(min=1e-300)
    return torch.where(knee > 0, ratios + (-torch.expm1(-ratios)).log(), rows)


def _knees(rows: Tensor, positive: Tensor) -> Tensor:
    return rows.new_tensor(_KNEES)[:, None] * _quantiles(rows)[2].clamp(1e-280, 1e280) * positive


def _default_knee(rows: Tensor, positive: Tensor) -> Tensor:
    plain, logged = _quantiles(rows), _knees(rows, positive)[-1]
    return logged * ((_skew(plain) > _SKEWED) & (_skew(_bent(plain, logged)).abs() < _skew(plain)))


def _residuals(theta: Tensor, scores: Tensor) -> Tensor:
    design = functional.pad(theta, (1, 0), value=1.0)
    return scores - design @ torch.linalg.lstsq(design, scores, driver="gelsd").solution


def _loss(residuals: Tensor) -> Tensor:
    """Minus each column's normal log likelihood, up to a constant."""
    return len(residuals) / 2 * residuals.square().mean(0).clamp(min=1e-12).log()


def _quantiles(rows: Tensor) -> Tensor:
    ranks = (torch.tensor([0.05, 0.25, 0.5, 0.75, 0.95]) * (len(rows) - 1)).round().long()
    return torch.from_numpy(np.partition(rows.numpy(), ranks.unique().numpy(), axis=0))[ranks]


def _skew(quantiles: Tensor) -> Tensor:
    return ((quantiles[4] - quantiles[2]) / (quantiles[2] - quantiles[0])).log()
