"""Finds the few values that the model cannot have given, such as typing errors and a sensor's spikes.

Each value is predicted from those around it. It is gross where it misses by more than the values of runs do.
"""

import torch
from scipy import optimize
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.tails import upper_tail
from mtsinfer.neural.coding.inputs import ContextCoding
from mtsinfer.neural.robust.layout import shape_of
from mtsinfer.neural.robust.neighbours import Neighbours
from mtsinfer.neural.robust.scores import NormalScores
from mtsinfer.neural.state import Runs

# The chance that any value of the model's own data is taken for gross, and that one is suspected.
_LEVEL = 0.01
_SUSPICION_LEVEL = 0.05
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
_NORMAL_USUAL = 1.036
# Each pass takes the worst value of each patch, and looks at the others anew.
_MOST_PASSES = 12
_LARGEST_MISS = 1e6


def gross_values(data: Dataset, runs: Runs, suspicious: bool = False, alone: bool = False) -> Tensor:
    """Marks the gross ones among the data's values, by ``runs`` that succeeded.

    Args:
        suspicious: marks whatever stands out among the data's own values, even if the runs reach it. Runs
            from a wide prior reach everything, and so do those of a posterior that a gross value has dragged.
        alone: judges each value without its neighbours, for a model that has their dependence wrong.
    """
    aside = torch.zeros_like(data.values, dtype=torch.bool)
    if len(runs) < _LEAST_RUNS:
        return aside
    judge = _Judge(data, runs, suspicious, alone)
    count = int(data.values.isfinite().sum())
    limit = judge.limit((_SUSPICION_LEVEL if suspicious else _LEVEL) / count)
    sizes = judge.sizes(aside)
    for _ in range(_MOST_PASSES):
        left = sizes.masked_fill(aside, 0.0)
        worst = (left > limit) & (left >= judge.neighbours.largest_nearby(left))
        if not worst.any():
            break
        aside = aside | worst
        sizes = judge.sizes(aside)
    # A value may have missed only because its neighbour was gross.
    aside &= sizes > limit
    return aside & (int(aside.sum()) <= min(max(_MOST_SHARE * count, 1), count - 1))


class _Judge:
    """Half of the runs teach what to expect of a value, and the others show how far values miss that."""

    def __init__(self, data: Dataset, runs: Runs, suspicious: bool, alone: bool) -> None:
        self._data = data
        self._suspicious = suspicious
        self._shape = shape_of(data)
        width = data.values.shape[1]
        self._taught = runs[::2][-max(_TAUGHT_VALUES // width, _LEAST_TAUGHT) :]
        self._tested = runs[1::2][-max(_TESTED_VALUES // width, _LEAST_RUNS) :]
        self._ordered = self._taught.outputs.T.sort().values.contiguous()
        self._scores = NormalScores.fit(self._taught.outputs)
        self._context = ContextCoding.fit(data.context)
        self.neighbours = Neighbours(self._shape, self._context.dim, alone)
        self.neighbours.learn(
            self._scores(self._taught.outputs),
            self._context(self._taught.context, len(self._taught)),
            float(data.values.isnan().double().mean()),
        )

    def limit(self, chance: float) -> float:
        """The size that a miss of the runs exceeds with this ``chance``."""
        sizes = self._sizes(self._tested.outputs, self._tested.context).flatten().numpy()

        def excess(size: float) -> float:
            return upper_tail(sizes, size) - chance

        return (
            torch.inf if excess(_LARGEST_MISS) > 0 else optimize.brentq(excess, 0, _LARGEST_MISS, rtol=0.01)
        )

    def sizes(self, aside: Tensor) -> Tensor:
        """Of the data's misses, with the values ``aside`` as gaps in the others' patches."""
        return self._sizes(self._data.values, self._data.context, aside)

    def _sizes(self, values: Tensor, context: Tensor | None, aside: Tensor | None = None) -> Tensor:
        misses = self.neighbours.misses(self._scores(values), self._context(context, len(values)), aside)
        # The misses of a series' channel are measured by each other, and those of a row by the other rows.
        groups = (1, -1, self._shape[0]) if len(self._shape) == 1 else (len(values), -1, self._shape[-1])
        sizes = _among_their_own(misses.view(groups), values.reshape(groups)).view_as(misses)
        if not self._suspicious:
            sizes = sizes.minimum(misses.abs())
        return sizes.nan_to_num(0.0).masked_fill(self._is_common(values), 0.0)

    def _is_common(self, values: Tensor) -> Tensor:
        columns = values.T.contiguous()
        first, last = (torch.searchsorted(self._ordered, columns, right=right) for right in (False, True))
        return max(_COMMON_SHARE * len(self._taught), 1) < (last - first).T


def _among_their_own(misses: Tensor, values: Tensor) -> Tensor:
    """The sizes of the ``misses``, in units of the usual one along the second axis."""
    # Where most values are the same, the usual miss would be none at all.
    counted = misses.masked_fill(values == values.nanmedian(1, True).values, torch.nan)
    middle = counted.nanmedian(1, True).values
    usual = (counted - middle).abs().nanquantile(_USUAL_QUANTILE, 1, True) / _NORMAL_USUAL
    known = (counted.isfinite().sum(1, True) >= _LEAST_GROUP) & (usual > 0)
    return ((misses - middle) / usual).where(known & counted.isfinite(), misses).abs()
