"""Which statistics the model can match together.

They are taken in turn, the simplest first. Each is compared with the simulated data sets that resemble the
data in the statistics kept so far. So of two that the model can match only one at a time, the simpler stays.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.diagnostics.tails import upper_tail
from mtsinfer.neural.robust.scores import NormalScores

# A statistic is let go where the model gives one so far out with less than this chance.
_LEVEL = 0.02
# In nats about θ: a statistic that adds less is left out, since it could still bring the model's fault in.
_LEAST_GAIN = 0.03
# Beyond the plain means, no more are kept than make this many.
_MOST_KEPT = 24
# The data are compared with this share of the simulated sets, but with no fewer than _LEAST_ALIKE.
_ALIKE_SHARE = 0.15
_LEAST_ALIKE = 500
# In standard deviations: a difference this small is rounding, as where one statistic repeats others.
_BLUR = 1e-2
# A regression needs this many sets for each statistic.
_SETS_PER_STATISTIC = 4


class Choice(NamedTuple):
    """Attributes:
    kept: the places of the statistics to fit.
    chances: for each statistic, the chance of a value so far out, given those kept before it.
    """

    kept: list[int]
    chances: list[float]

    @property
    def unmatched(self) -> list[int]:
        """The worst comes first."""
        places = [place for place, chance in enumerate(self.chances) if chance < _LEVEL]
        return sorted(places, key=self.chances.__getitem__)

    @property
    def chance(self) -> float:
        """At most the chance that the model's own data fit so badly."""
        return min(min(self.chances) * len(self.chances), 1.0)


def choose(theta: Tensor, simulated: Tensor, observed: Tensor, plain: list[bool]) -> Choice:
    """Compare the ``observed`` statistics ``(q,)`` with those of data sets ``simulated`` at ``theta``.

    The ``plain`` means are kept wherever the model can match them, however little they seem to say.
    """
    scale = NormalScores.fit(simulated)
    # The data are the origin.
    scores = scale(simulated) - scale(observed[None]) + _BLUR * torch.randn_like(simulated)
    causes = NormalScores.fit(theta)(theta)
    causes = torch.cat([causes, causes.abs()], -1)
    kept: list[int] = []
    chances = []
    given = _Given(scores, kept, causes)
    for place in range(len(observed)):
        chance, gain = given.judge(scores[:, place])
        chances.append(chance)
        useful = plain[place] or (gain > _LEAST_GAIN and len(kept) < _MOST_KEPT)
        if chance >= _LEVEL and useful:
            kept.append(place)
            given = _Given(scores, kept, causes)
    return Choice(kept, chances)


class _Given:
    """A regression on the ``kept`` statistics, over the simulated sets nearest to the data in them."""

    def __init__(self, scores: Tensor, kept: list[int], causes: Tensor) -> None:
        count = max(round(_ALIKE_SHARE * len(scores)), _LEAST_ALIKE) if kept else len(scores)
        self._rows = scores[:, kept].square().sum(1).argsort()[:count]
        regressed = kept[: len(self._rows) // _SETS_PER_STATISTIC]
        design = functional.pad(scores[self._rows][:, regressed], (1, 0), value=1.0)
        self._basis, triangle = torch.linalg.qr(design)
        self._origin = torch.linalg.inv(triangle)[0]
        left = self._residuals(causes[self._rows])
        vectors, sizes, _ = torch.linalg.svd(left, full_matrices=False)
        self._unknown = vectors[:, sizes > _BLUR * len(left) ** 0.5]

    def judge(self, scores: Tensor) -> tuple[float, float]:
        """A further statistic's chance, and the nats that it adds about θ."""
        scores = scores[self._rows]
        residuals = self._residuals(scores)
        # A set pulls the regression towards itself, and the data do not.
        usual = (residuals / (1 - self._basis.square().sum(1)).clamp(min=1e-6).sqrt()).numpy()
        miss = float(-self._origin @ (self._basis.T @ scores) / (1 + self._origin.square().sum()).sqrt())
        chance = min(2 * upper_tail(usual, miss), 2 * upper_tail(-usual, -miss), 1.0)
        explained = (self._unknown.T @ residuals).square().sum() / residuals.square().sum()
        by_chance = self._unknown.shape[1] / len(scores)
        return chance, float(-(1 - explained).clamp(min=1e-12).log() - by_chance) / 2

    def _residuals(self, values: Tensor) -> Tensor:
        return values - self._basis @ (self._basis.T @ values)
