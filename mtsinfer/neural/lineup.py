"""Which candidates for the likelihood suit a round's data, and how each is set up."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import LEAST_STEPS
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.likelihoods.emulator import EmulatedLikelihood
from mtsinfer.neural.likelihoods.events import EventLikelihood
from mtsinfer.neural.likelihoods.field.candidate import FieldLikelihood
from mtsinfer.neural.likelihoods.field.rows import columns_differ
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.likelihoods.series import SeriesLikelihood
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood, laws_for
from mtsinfer.neural.likelihoods.statistics import StatisticsLikelihood
from mtsinfer.neural.likelihoods.table import TableLikelihood
from mtsinfer.neural.likelihoods.totals import TotalsLikelihood
from mtsinfer.neural.pool import Entry

if TYPE_CHECKING:
    from mtsinfer.neural.default import DefaultRound

NETWORKS: dict[str, Any] = {
    "columns": ColumnLikelihood,
    "series": SeriesLikelihood,
    "field": FieldLikelihood,
    "emulator": EmulatedLikelihood,
    "events": EventLikelihood,
}
# So many outputs may be the steps of a series, although they are too few to be read as one.
_FEWEST_STEPS = 10
# A series with more outputs is not tried with a law of its own for each.
_MOST_COLUMNS = 500
# With more outputs than this, such a network is too slow to be called back once it has rested, and the
# statistics read a series by its steps.
_FEW_COLUMNS = 64
# The statistics' error in A(θ) grows with the number of observations, which single held-out runs do not show.
_MOST_SUMMED = 4
# A run's nearness is a quarter where the posterior lies this many nats for each parameter below its usual
# height, which is taken from _DRAWS.
_DEPTH = 10.0
_DRAWS = 500


class Lineup:
    """Candidates are compared on the held-out runs, so nothing here sees those, not even a scale."""

    def __init__(self, current: "DefaultRound") -> None:
        self._round = current
        self._runs = current.state.runs
        self._data = current.modelled
        self._weights = current.weights * ~held_out(len(self._runs))
        self._near = ((self._weights == 1) & self._runs.succeeded).double()
        self._forms: dict[str, Form] = {}
        # Any candidate may serve one data set. A likelihood that is kept for others must be one network.
        chosen = current.settings.likelihood != "auto" or current.data.noise
        self._open = not chosen and current.observations > 0

    @cached_property
    @torch.no_grad()
    def nearness(self) -> Tensor:
        """For each run: 1 at the last round's posterior, falling away from it, and 0 beyond the region."""
        current = self._round
        inside = ((current.weights == 1) & self._runs.succeeded).double()
        if current.region is None:
            return inside
        usual = current.posterior.sample_and_log_prob(_DRAWS)[1].median()
        heights = current.posterior.log_prob(current.prior.support.unconstrain(self._runs.theta))
        # Many observations need runs further out, to teach the likelihood's slope.
        depths = (usual - heights).nan_to_num(1e30).clamp(min=0) / len(self._data.values) ** 0.5
        return inside * (1 + depths / (_DEPTH * current.prior.dim)).clamp(max=1e3) ** -2

    def kinds(self) -> tuple[list[str], list[str]]:
        """The networks that go on from the round before, and those that the last round calls back."""
        current = self._round
        data = self._data
        if data.noise:
            return ["emulator"], []
        if data.events is not None:
            return ["events"], []
        if current.settings.likelihood != "auto":
            return [current.settings.likelihood], []
        width = data.values.shape[1]
        mapped = data.grid is not None
        possible = {
            "columns": width <= _MOST_COLUMNS or not (self._stepped or mapped),
            "series": self._stepped,
            "field": mapped,
        }
        kinds = [kind for kind in possible if possible[kind]]
        resting = current.state.resting
        if resting is None:
            resting = ["series"] if data.steps < LEAST_STEPS or not self._slender else []
        regular = [kind for kind in kinds if kind not in resting] or kinds
        affordable = {"columns": width <= _FEW_COLUMNS, "series": self._slender, "field": True}
        return regular, [kind for kind in kinds if affordable[kind] and kind not in regular]

    def resting(self, best: str) -> list[str]:
        """The early rounds go on with the ``best`` network, and with a series', which starts slowly."""
        going_on = [best, "series"] if self._data.steps >= LEAST_STEPS and self._slender else [best]
        return [kind for kind in NETWORKS if kind not in going_on]

    def calls_for_series(self, field: FieldLikelihood) -> bool:
        """Whether a trained ``field`` shows that its rows may be better read as the steps of a series."""
        if self._slender or not self._stepped or self._round.settings.likelihood != "auto":
            return False
        return columns_differ(field, self._runs, self._near)

    @property
    def _stepped(self) -> bool:
        return self._data.steps >= _FEWEST_STEPS and not self._round.idle.any()

    @property
    def _slender(self) -> bool:
        """A series of more channels is dear, and is tried only where the field's law leaves a reason."""
        return self._data.grid is None or self._data.grid.slender

    def network(self, kind: str) -> Likelihood:
        current = self._round
        if kind in self._forms:
            network = NETWORKS[kind](MixtureFlow, self._forms[kind])
            network.start(self._runs, self._weights * self._runs.succeeded, current.last)
            return network.observing(self._data)
        network = NETWORKS[kind].fit(
            MixtureFlow,
            current.prior,
            self._data,
            self._runs,
            self._weights,
            current.last,
            current.observations,
        )
        self._forms[kind] = network.form
        return network

    def laws(self) -> list[str]:
        """Of the smooth models. They take the outputs as the column-wise network does."""
        if not self._open or "columns" not in self._forms:
            return []
        return laws_for(self._forms["columns"], self._data, self._runs, int(self._near.sum()))

    def smooth(self, law: str, work: float) -> SmoothLikelihood:
        weights = self._near * self.nearness
        return SmoothLikelihood(law, self._forms["columns"], self._data, self._runs, weights, work)

    def turned(self) -> Entry | None:
        """The trained law of a field, averaged over the field's turns."""
        trainee = self._round.trainees.get("field")
        if not self._open or trainee is None or not trainee.network.can_turn:
            return None
        return Entry(trainee.network.turned(), trainee.earlier.turned(), lambda: trainee.on_half().turned())

    def totals(self) -> TotalsLikelihood | None:
        """What stands for both the smooth models and the statistics, where the runs are logs."""
        if not self._open or "events" not in self._forms or not TotalsLikelihood.suits(int(self._near.sum())):
            return None
        return TotalsLikelihood(self._forms["events"], self._data, self._runs, self._near * self.nearness)

    def latecomers(self) -> Iterator[tuple[str, Any]]:
        """The networks that only a last round tries, since they know only the runs near the posterior."""
        if (statistics := self._statistics()) is not None:
            yield "statistics", statistics
        if self._open and self._near.any() and TableLikelihood.suits(self._data, self._runs):
            yield "table", TableLikelihood.of(self._round.prior, self._data, self._runs, self._weights)

    def _statistics(self) -> StatisticsLikelihood | None:
        if not self._open or self._data.events is not None or len(self._data.values) > _MOST_SUMMED:
            return None
        order = ["series", "columns"] if self._data.values.shape[1] > _FEW_COLUMNS else ["columns", "series"]
        form = next((self._forms[kind] for kind in order if kind in self._forms), None)
        if form is None or not StatisticsLikelihood.suits(form, int(self._near.sum())):
            return None
        return StatisticsLikelihood(form, self._data, self._runs, self._near)
