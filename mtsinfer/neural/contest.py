"""The default's fast timescale: which candidates a round fits, and how long it goes on with each."""

import math
from collections import defaultdict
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
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.series import SeriesLikelihood
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood, laws_for
from mtsinfer.neural.likelihoods.statistics import StatisticsLikelihood
from mtsinfer.neural.plan import is_hurried
from mtsinfer.neural.pool import Entry
from mtsinfer.neural.selection import Trial, disagreement, scores, standings
from mtsinfer.neural.training.sizing import shrink
from mtsinfer.neural.training.soap import Soap
from mtsinfer.neural.training.trainee import Trainee
from mtsinfer.results.record import Standing

if TYPE_CHECKING:
    from mtsinfer.neural.default import DefaultRound

NETWORKS: dict[str, Any] = {
    "columns": ColumnLikelihood,
    "series": SeriesLikelihood,
    "emulator": EmulatedLikelihood,
}
# So many outputs may be the steps of a series, although they were too few to be read as one.
_LEAST_STEPS = 10
# A series with more outputs is not tried with a law of its own for each, nor with more than _FEW_COLUMNS
# once that has rested.
_MOST_COLUMNS = 500
_FEW_COLUMNS = 64
# After so many rounds, a network that is behind rests until the last.
_TRIAL_ROUNDS = 2
# A network that joins in the last round first gets this work, to show whether it deserves more.
_TRIAL_WORK = 1.0
# So does a smooth model with this share of its full work. It must then be within _IN_REACH nats of the lead.
_SMOOTH_TRIAL_WORK = 0.06
_IN_REACH = 0.15
# In nats: a network that is further behind does not catch up, however fast it gains.
_CATCHING_UP = 0.15
# After that trial it gets the round's work, up to this much.
_USUAL_SPELL = 3.5
# In nats for one observation: what a doubling of the training must add to the score for another to follow.
_PAYING_SCORE = 0.008
# No further spell is longer than this, which is about half a minute.
_LONGEST_SPELL = 16.0
# Where the runs are the limit, networks that start differently err differently, and up to this many are fitted.
_SIBLINGS = 3
# In nats: none is worth fitting where a network differs less from its half-trained self, or the last one added less.
_UNSTEADY = 0.0015
_SIBLING_GAIN = 0.008
# The statistics' error in A(θ) grows with the number of observations, which single held-out runs do not show.
_MOST_SUMMED = 4
# A trial scores about this many output values in an early round, and in the last one.
_EARLY_VALUES = 60_000
_LAST_VALUES = 600_000
# A run has a quarter of the weight in a smooth model where the tempered posterior lies this many nats for each
# parameter below its usual height. Such a model need be right only near the posterior.
_DEPTH = 3.0


class Contest:
    """Fits a round's candidates, and leaves them in its ``entries`` and ``standings``."""

    def __init__(self, current: "DefaultRound") -> None:
        self._round = current
        self._runs = current.state.runs
        self._testing = held_out(len(self._runs))
        self._near = (current.weights == 1) & self._runs.succeeded
        self._tables: dict[str, Tensor] = {}
        self._scores: dict[str, list[float]] = defaultdict(list)
        self._forms: dict[str, Form] = {}
        self._hurried = is_hurried(current.settings)
        # Any candidate may serve one data set. A likelihood that is kept for others must be one network.
        self._open = (
            current.settings.likelihood == "auto" and not current.data.noise and current.observations > 0
        )

    def run(self) -> Iterator[float]:
        """Yields the held-out loss after each block of training."""
        current = self._round
        regular, newcomers = self._kinds()
        for kind in regular:
            yield from self._train(self._enrol(kind, kind), current.work)
        trial_work = min(current.work, _TRIAL_WORK * current.settings.effort)
        for kind in newcomers:
            yield from self._train(self._enrol(kind, kind), trial_work)
        if self._open and (current.last or current.few):
            self._add_smooth(None, _SMOOTH_TRIAL_WORK)
        if self._open and current.last and not self._hurried and self._add_statistics():
            yield from self._train("statistics", trial_work)
        self._judge()
        if current.last:
            self._finish_smooth()
            yield from self._train_while_it_pays()
        if (
            (current.last or current.few)
            and current.observations
            and not (self._hurried or current.data.noise)
        ):
            yield from self._add_siblings()
        if len(current.state.trained_on) + 1 >= _TRIAL_ROUNDS:
            self._rest()

    def _kinds(self) -> tuple[list[str], list[str]]:
        """The networks that go on from the round before, and those that join now."""
        current = self._round
        data = current.data
        if data.noise:
            return ["emulator"], []
        if current.settings.likelihood != "auto":
            return [current.settings.likelihood], []
        width = data.values.shape[1]
        stepped = data.steps >= _LEAST_STEPS and not current.idle.any()
        possible = {"columns": width <= _MOST_COLUMNS or not stepped, "series": stepped}
        kinds = [kind for kind in possible if possible[kind]]
        resting = current.state.resting
        if resting is None:
            resting = ["series"] if data.steps < LEAST_STEPS else []
        regular = [kind for kind in kinds if kind not in resting] or kinds
        if not current.last or self._hurried:
            return regular, []
        return regular, [
            kind for kind in kinds if kind not in regular and (kind == "series" or width <= _FEW_COLUMNS)
        ]

    def _enrol(self, name: str, kind: str) -> str:
        current = self._round
        # Candidates are compared on the held-out runs, so not even their scales may have seen those.
        weights = current.weights * ~self._testing
        if kind in self._forms:
            network = NETWORKS[kind](MixtureFlow, self._forms[kind])
            network.start(self._runs, weights * self._runs.succeeded, current.last)
            network = network.observing(current.modelled)
        else:
            arguments = (
                current.prior,
                current.modelled,
                self._runs,
                weights,
                current.last,
                current.observations,
            )
            network = NETWORKS[kind].fit(MixtureFlow, *arguments)
            self._forms[kind] = network.form
        current.enrol(name, network, _optimizer)
        return name

    def _train(self, name: str, work: float) -> Iterator[float]:
        current = self._round
        trainee = current.trainees[name]
        form = trainee.network.form
        # Outputs that never varied leave nothing to learn.
        if form.seen.any() or form.can_fail:
            yield from trainee.spell(work, current.last)
            near = self._runs[(current.weights == 1) & self._testing]
            if current.last and trainee.network.normalized and len(near):
                shrink(trainee, near, current.central(near.theta))
        current.entries[name] = trainee.entry
        self._tables.pop(name, None)

    def _add_smooth(self, laws: list[str] | None, work: float) -> None:
        """Fit these ``laws``, or all that the outputs could have."""
        current = self._round
        if (form := self._forms.get("columns")) is None:
            return
        weights = (self._near & ~self._testing).double()
        if current.region:
            weights *= (1 + current.region.depths(self._runs.theta) / (_DEPTH * current.prior.dim)) ** -2
        if laws is None:
            laws = laws_for(form, current.modelled, self._runs, int(weights.count_nonzero()))
        for law in laws:
            model = SmoothLikelihood(law, form, current.modelled, self._runs, weights, work)
            current.entries[f"smooth_{law}"] = Entry(model, model, model.on_half, local=True)
            self._tables.pop(f"smooth_{law}", None)

    def _finish_smooth(self) -> None:
        """Give all the runs to the best smooth model, if a part of them has brought it near the lead."""
        current = self._round
        models = (current.entries[each.name].model for each in current.standings if each.lead > -_IN_REACH)
        best = next((model for model in models if isinstance(model, SmoothLikelihood)), None)
        if best is not None and best.partial:
            self._add_smooth([best.name], 1.0)
            self._judge()

    def _add_statistics(self) -> bool:
        current = self._round
        form = self._forms.get("columns") or self._forms["series"]
        if "series" in self._forms and current.data.values.shape[1] > _FEW_COLUMNS:
            form = self._forms["series"]
        weights = (self._near & ~self._testing).double()
        if current.observations > _MOST_SUMMED or not StatisticsLikelihood.suits(form, int(weights.sum())):
            return False
        current.enrol(
            "statistics", StatisticsLikelihood(form, current.modelled, self._runs, weights), _optimizer
        )
        return True

    def _train_while_it_pays(self) -> Iterator[float]:
        current = self._round
        while going := [each.name for each in current.standings if self._deserves_more(each)]:
            for name in going:
                yield from self._train(name, max(2 * current.trainees[name].work, self._least_spell))
            self._judge()

    @property
    def _least_spell(self) -> float:
        return min(self._round.work, _USUAL_SPELL * self._round.settings.effort)

    def _deserves_more(self, standing: Standing) -> bool:
        """Whether to double a network's training: it still gains, and has weight or may yet catch up."""
        current = self._round
        trainee = current.trainees.get(standing.name)
        if self._hurried or trainee is None or not trainee.schedule.steps or trainee.overfitted:
            return False
        if 2 * trainee.work > max(_LONGEST_SPELL * current.settings.effort, current.work):
            return False
        if standing.weight and trainee.work < self._least_spell:
            return True
        # The density may go on gaining in ways that say nothing about θ, which its score then shows.
        history = self._scores[standing.name]
        gain = history[-1] - history[-2] if len(history) > 1 else trainee.gain
        needed = _PAYING_SCORE / max(current.observations, 1) ** 0.5
        if not standing.weight:
            needed = max(needed, -standing.lead) if standing.lead > -_CATCHING_UP else math.inf
        return trainee.paying and gain > needed

    def _add_siblings(self) -> Iterator[float]:
        """Start the best network afresh, while the runs and not its training are what limits it."""
        current = self._round
        leader = current.standings[0]
        if leader.name not in NETWORKS or self._trial is None:
            return
        trainee = current.trainees[leader.name]
        if not (
            trainee.schedule.steps and (current.few or (trainee.overfitted and self._is_unsteady(trainee)))
        ):
            return
        for index in range(2, _SIBLINGS + 1):
            name = self._enrol(f"{leader.name}_{index}", leader.name)
            yield from self._train(name, max(trainee.work, current.work))
            self._judge()
            lead = max(each.lead for each in current.standings if each.kind == leader.name)
            if not current.few and lead > -_SIBLING_GAIN:
                return

    def _is_unsteady(self, trainee: Trainee) -> bool:
        assert self._trial is not None
        tables = (self._trial.table(each) for each in (trainee.network, trainee.earlier))
        return disagreement(*tables) > _UNSTEADY

    def _rest(self) -> None:
        """Only the best kind of network goes on in the early rounds. So does a series', which starts slowly."""
        current = self._round
        going_on = {next(each.kind for each in current.standings if each.kind in NETWORKS)}
        if current.data.steps >= LEAST_STEPS:
            going_on.add("series")
        current.state.resting = [kind for kind in NETWORKS if kind not in going_on]

    def _judge(self) -> None:
        current = self._round
        if len(current.entries) == 1 or self._trial is None:
            first, *others = current.entries
            current.standings = [Standing(first, 1.0), *(Standing(name, 0.0) for name in others)]
            return
        for name, entry in current.entries.items():
            if name not in self._tables:
                self._tables[name] = self._trial.table(entry.model)
                self._scores[name].append(float(scores(self._tables[name]).mean()))
        current.standings = standings(self._tables)
        normalized = [name for name, entry in current.entries.items() if entry.model.normalized]
        current.densest = max(
            normalized, key=lambda name: float(self._tables[name][:, 0].clamp(min=-1e6).mean())
        )

    @cached_property
    def _trial(self) -> Trial | None:
        tested = self._near & self._testing
        if not tested.any():
            return None
        values = _LAST_VALUES * min(self._round.settings.effort, 1) if self._round.last else _EARLY_VALUES
        return Trial.of(self._runs[tested], self._runs.theta[self._near], values)


def _optimizer(network: Any) -> torch.optim.Optimizer:
    return Soap(network.parameters(), network.weight_decay)
