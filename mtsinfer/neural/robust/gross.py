"""Finds the few values that the model cannot have given, such as typing errors and a sensor's spikes.

Each value is judged alone, and given those around it. It is gross where it misses what the runs expect by
more than the runs' own values do.
"""

import math

import torch
from scipy import stats
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.coding.inputs import ContextCoding
from mtsinfer.neural.robust.layout import shape_of
from mtsinfer.neural.robust.neighbours import Neighbours
from mtsinfer.neural.robust.scores import NormalScores
from mtsinfer.neural.state import Runs

# The chance that any value of the model's own data is taken for gross, and that one is suspected.
_LEVEL = 0.02
_SUSPICION_LEVEL = 0.1
# In usual misses: a larger one is suspected even if the prior allows tails that heavy.
_SUSPECT_MISS = 4.5
# More than this share are not a few, and are the business of the statistics.
_MOST_SHARE = 0.2
# With fewer runs than this there is no tail to go by.
_LEAST_RUNS = 20
# The runs that teach hold about this many values at most, and those that show the usual misses so many.
_TAUGHT_VALUES = 400_000
_TESTED_VALUES = 40_000
_LEAST_TAUGHT = 200
# A value is never gross where this share of the runs, and more than one, gave exactly the same.
_COMMON_SHARE = 0.01
# So many misses have a usual size of their own. It is this quantile, which many gross values leave alone.
_LEAST_GROUP = 16
_USUAL_QUANTILE = 0.7
_NORMAL_USUAL = stats.norm.isf((1 - _USUAL_QUANTILE) / 2)
# Each pass takes the worst value of each patch, and looks at the others anew.
_MOST_PASSES = 12
# A tail is fitted to the root of the number of misses, and so many more.
_LEAST_TAIL = 10


def gross_values(data: Dataset, runs: Runs, suspicious: bool, margin: float = 1.0) -> Tensor:
    """Marks the gross ones among the data's values, by ``runs`` that succeeded.

    Args:
        suspicious: marks whatever stands out among the data's own values, even if the runs reach it. Runs
            from a wide prior reach everything, and so do those of a posterior that a gross value has dragged.
        margin: a factor on how far a value must miss.
    """
    if len(runs) < _LEAST_RUNS:
        return torch.zeros_like(data.values, dtype=torch.bool)
    judge = _Judge(data, runs, suspicious)
    aside = alone = judge.excess(None) > margin
    excess = judge.excess(aside)
    for _ in range(_MOST_PASSES):
        missing = (excess > margin) & ~aside
        if not missing.any():
            break
        # Of neighbours that contradict each other, the one to go is that which the rest expect least.
        apart = judge.excess(aside | missing).where(missing, 0.0)
        aside = aside | (missing & (apart >= judge.neighbours.largest_nearby(apart)))
        excess = judge.excess(aside)
    # A value may have missed only because its neighbour was gross.
    return if_few(alone | (aside & (excess > margin)), data.values)


def if_few(aside: Tensor, values: Tensor) -> Tensor:
    """The marks ``aside``, or none where they are more than a few of the ``values``."""
    count = int(values.isfinite().sum())
    return aside & (int(aside.sum()) <= min(max(_MOST_SHARE * count, 1), count - 1))


def excess_over(replicates: Tensor, values: Tensor, suspicious: bool) -> Tensor:
    """The miss of each of some ``values`` ``(N, k)`` over its limit, given ``replicates`` ``(R, N, k)``."""
    taught, tested = replicates.flatten(1).chunk(2)
    scores = NormalScores.fit(taught)
    misses = scores(values.view(1, -1)).view(1, *values.shape)
    if suspicious:
        misses = _among_their_own(misses, values[None])
    limits = _limits(scores(tested), values, suspicious)
    return (misses / torch.where(misses < 0, *limits))[0].nan_to_num(0.0)


class _Judge:
    """Half of the runs teach what to expect of a value, and the others show how far values miss that."""

    def __init__(self, data: Dataset, runs: Runs, suspicious: bool) -> None:
        self._data = data
        self._suspicious = suspicious
        self._shape = shape_of(data)
        width = data.values.shape[1]
        taught = runs[::2][-max(_TAUGHT_VALUES // width, _LEAST_TAUGHT) :]
        tested = runs[1::2][-max(_TESTED_VALUES // width, _LEAST_RUNS) :]
        self._ordered = taught.outputs.T.sort().values.contiguous()
        self._scores = NormalScores.fit(taught.outputs)
        self._context = ContextCoding.fit(data.context)
        self.neighbours = Neighbours(self._shape, self._context.dim)
        self.neighbours.learn(
            self._scores.ranges(taught.outputs),
            self._context(taught.context, len(taught)),
            float(data.values.isnan().double().mean()),
        )
        none = torch.zeros_like(tested.outputs, dtype=torch.bool)
        self._alone = _limits(self._misses(tested.outputs, tested.context, None), data.values, suspicious)
        self._amid = _limits(self._misses(tested.outputs, tested.context, none), data.values, suspicious)

    def excess(self, aside: Tensor | None) -> Tensor:
        """Each of the data's misses over its limit: given the neighbours that are not ``aside``, or alone."""
        misses = self._misses(self._data.values, self._data.context, aside)
        return misses / torch.where(misses < 0, *(self._alone if aside is None else self._amid))

    def _misses(self, values: Tensor, context: Tensor | None, aside: Tensor | None) -> Tensor:
        misses = self._scores(values)
        if aside is not None:
            misses = self.neighbours.misses(misses, self._context(context, len(values)), aside)
        # The misses of a series' channel are measured by each other, and those of a row by the other rows.
        groups = (1, -1, self._shape[0]) if len(self._shape) == 1 else (len(values), -1, self._shape[-1])
        relative = _among_their_own(misses.reshape(groups), values.reshape(groups)).reshape(misses.shape)
        # A run is a single row, so the runs cannot show how well some rows know their usual miss.
        if len(self._shape) == 1 and not self._suspicious:
            relative = relative.clamp(misses.clamp(max=0), misses.clamp(min=0))
        return relative.nan_to_num(0.0).masked_fill(self._is_common(values), 0.0)

    def _is_common(self, values: Tensor) -> Tensor:
        columns = values.T.contiguous()
        first, last = (torch.searchsorted(self._ordered, columns, right=right) for right in (False, True))
        repeats = (last - first).T
        return repeats > max(_COMMON_SHARE * self._ordered.shape[1], 1)


def _among_their_own(misses: Tensor, values: Tensor) -> Tensor:
    """The ``misses`` from their middle, in units of the usual one along the second axis."""
    # Where most values are the same, the usual miss would be none at all.
    counted = misses.masked_fill(values == values.nanmedian(1, True).values, torch.nan)
    middle = counted.nanmedian(1, True).values
    usual = (counted - middle).abs().nanquantile(_USUAL_QUANTILE, 1, True) / _NORMAL_USUAL
    known = (counted.isfinite().sum(1, True) >= _LEAST_GROUP) & (usual > 0)
    return ((misses - middle) / usual).where(known & counted.isfinite(), misses)


def _limits(misses: Tensor, values: Tensor, suspicious: bool) -> tuple[float, float]:
    """The lower and the upper limit for the data's ``values``, from the runs' own ``misses``."""
    # Each value is judged in up to two ways, and on two sides.
    tests = 4 * int(values.isfinite().sum())
    chance = (_SUSPICION_LEVEL if suspicious else _LEVEL) / tests
    most = _SUSPECT_MISS if suspicious else math.inf
    return -min(_limit(-misses.flatten(), chance), most), min(_limit(misses.flatten(), chance), most)


def _limit(misses: Tensor, chance: float) -> float:
    """What a miss exceeds with this ``chance``, and at least what a normal one would.

    Scores have an exponential tail at worst. That of their roots is fitted, which leaves room to spare and is
    far steadier than a tail with a free shape.
    """
    count = round(len(misses) ** 0.5) + _LEAST_TAIL
    roots = misses.clamp(min=1).topk(min(count, len(misses))).values.sqrt()
    reach = (roots - roots[-1]).mean() * math.log(len(roots) / len(misses) / chance)
    return max(float(roots[-1] + reach) ** 2, stats.norm.isf(chance))
