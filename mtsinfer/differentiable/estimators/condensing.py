"""Standing in for many independent observations with a few weighted ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from mtsinfer.approximation.newton import inverse, positive
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.precision import TINY

# The most that a summed score may move when the bins are refined, in its own standard deviations.
_TOLERANCE = 3e-3
# Up to this many observations, two rounds of bins would cost more than they save.
_FEW_OBSERVATIONS = 400
# Where each observation is costly, these numbers of bins are tried as well.
_COARSE_BINS = (6, 12, 24)
# A bin becomes two points, so it saves work only from this many observations a bin.
_WORTH_BINNING = 3
# The bins are refined from this number, by the next factor at a time.
_FIRST_BINS = 32
_REFINEMENT = 3
# An outlier counts as no more interquartile ranges away than this, or it would take up all the bins.
_FARTHEST = 1e6


def condensed(sample: Sample, bins: int) -> Sample:
    """About 2 · ``bins`` weighted points, over which a smooth function sums almost as over the observations.

    The sorted observations are cut into bins that shrink to single points in the tails, and each bin is
    replaced by the two points that match its count, mean, variance and skew. Observations with a context are
    thinned instead.
    """
    total = len(sample)
    if total <= _WORTH_BINNING * bins:
        return sample
    if sample.context is not None:
        kept = sample[
            torch.randperm(total, generator=torch.Generator().manual_seed(0))[: _WORTH_BINNING * bins]
        ]
        return Sample(kept.values, kept.weights * total / len(kept), kept.context)
    values = sample.values[0].sort().values
    ranks = torch.special.ndtri((torch.arange(total).to(values) + 0.5) / total)
    spread = (values[3 * total // 4] - values[total // 4]).clamp(min=TINY)
    # A bin is narrow both in rank and in value, so that none spans a gap between clusters.
    place = ranks + ((values - values[total // 2]) / spread).clamp(-_FARTHEST, _FARTHEST).asinh()
    labels = ((place - place[0]) / (place[-1] - place[0]) * bins).long()
    labels[:2] = torch.tensor([-2, -1])
    labels[-2:] = bins + torch.tensor([1, 2])
    _, member, counts = labels.unique_consecutive(return_inverse=True, return_counts=True)

    def mean(terms: Tensor) -> Tensor:
        return values.new_zeros(len(counts)).index_add(0, member, terms) / counts

    first = values[counts.cumsum(0) - counts]
    centres = first + mean(values - first[member])
    deviations = values - centres[member]
    spreads = mean(deviations.square()).sqrt()
    half_skew = (mean((deviations / spreads[member]) ** 3) / 2).nan_to_num(0.0)
    offsets = half_skew + torch.stack([-(1 + half_skew**2).sqrt(), (1 + half_skew**2).sqrt()])
    points, owner = (centres + spreads * offsets).flatten().unique(return_inverse=True)
    weights = torch.zeros_like(points).index_add(0, owner, (counts / (1 + offsets**2)).flatten())
    return Sample(points[None], weights)


def condensed_enough(sample: Sample, scores: Callable[[Sample], Tensor], costly: bool = False) -> Sample:
    """Points whose summed scores are those of the observations. ``scores`` gives ``(T, d)`` on fixed draws.

    For a ``costly`` model, it pays to look further for the fewest that will do.
    """
    if sample.context is not None:
        return sample
    fine = sample if len(sample) <= _FEW_OBSERVATIONS else _refined(sample, scores)
    if not costly or len(sample) <= _WORTH_BINNING * _COARSE_BINS[0]:
        return fine
    each = scores(fine)
    total = fine.weights @ each
    covariance = inverse(positive(each.T * fine.weights @ each, total))
    for bins in _COARSE_BINS:
        if len(points := condensed(sample, bins)) >= len(fine):
            break
        # Measured in standard errors, since correlated estimates magnify a change of the score.
        change = points.weights @ scores(points) - total
        if change @ covariance @ change <= _TOLERANCE**2:
            return points
    return fine


def _refined(sample: Sample, scores: Callable[[Sample], Tensor]) -> Sample:
    """Refine the bins until the summed scores stop changing."""
    bins = _FIRST_BINS
    previous = None
    while (points := condensed(sample, bins)) is not sample:
        each = scores(points)
        total = points.weights @ each
        sd = (points.weights @ each.square()).sqrt()
        if previous is not None and ((total - previous).abs() <= _TOLERANCE * sd).all():
            return points
        bins = _REFINEMENT * bins
        previous = total
    return sample
