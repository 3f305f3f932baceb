"""The default's fast timescale: how long a round goes on with each candidate for the likelihood."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

from torch import Tensor

from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood
from mtsinfer.neural.lineup import NETWORKS, Lineup
from mtsinfer.neural.plan import is_hurried
from mtsinfer.neural.pool import Entry
from mtsinfer.neural.selection import densities, disagreement, scores, standings
from mtsinfer.neural.training.sizing import shrink
from mtsinfer.neural.training.soap import Soap
from mtsinfer.neural.training.trainee import Trainee
from mtsinfer.neural.trial import Trial
from mtsinfer.results.record import Standing

if TYPE_CHECKING:
    from mtsinfer.neural.default import DefaultRound

# After so many rounds, a network that is behind rests until the last.
_TRIAL_ROUNDS = 2
# A network that joins in the last round first gets this work, and a smooth model this share of its own.
_TRIAL_WORK = 1.0
_SMOOTH_TRIAL_WORK = 0.06
# In nats: a candidate that is further behind does not catch up, however fast it gains.
_IN_REACH = 0.12
# After its trial a network gets the round's work, up to this much.
_USUAL_SPELL = 3.5
# In nats for one observation: what a doubling of the training must add to the score for another to follow.
_PAYING_SCORE = 0.008
# No further spell takes the round's work in all past this, which for small outputs is about a minute.
_MOST_WORK = 29.0
# Nor has one over this many times the work of the first, since fewer runs are sooner exhausted.
_MOST_DOUBLED = 4.5
# Where the runs are the limit, networks that start differently err differently. Up to this many are fitted.
_SIBLINGS = 3
# In nats: none is worth fitting where a network differs less than this from its half-trained self.
_UNSTEADY = 0.0015
# No further one follows where the pool is ahead of each of them by less than this.
_SIBLING_GAIN = 0.008
# A trial scores about this many output values in an early round, and in the last one.
_EARLY_VALUES = 60_000
_LAST_VALUES = 600_000
# It leaves out the runs far from the posterior, where no candidate need be right, unless too few would stay.
_TESTED_NEARNESS = 0.5
_FEWEST_TESTED = 8


class Contest:
    """Fits a round's candidates, and leaves them in its ``entries`` and ``standings``."""

    def __init__(self, current: "DefaultRound") -> None:
        self._round = current
        self._lineup = Lineup(current)
        self._runs = current.state.runs
        self._tested = (current.weights == 1) & held_out(len(self._runs))
        self._tables: dict[str, Tensor] = {}
        self._scores: dict[str, list[float]] = defaultdict(list)
        self._work_done = 0.0
        self._thorough = current.last and not is_hurried(current.settings)

    def run(self) -> Iterator[float]:
        """Yields the held-out loss after each block of training."""
        current = self._round
        lineup = self._lineup
        regular, called_back = lineup.kinds()
        for kind in regular:
            yield from self._start(kind, lineup.network(kind), current.work)
        field = current.trainees.get("field")
        deciding = self._thorough or current.state.resting is None
        if field and deciding and "series" not in regular and lineup.calls_for_series(field.network):
            yield from self._start("series", lineup.network("series"), current.work)
        if self._thorough:
            trial_work = min(current.work, _TRIAL_WORK * current.settings.effort)
            for kind in called_back:
                yield from self._start(kind, lineup.network(kind), trial_work)
            for name, network in lineup.latecomers():
                yield from self._start(name, network, trial_work)
        if self._thorough or current.few:
            for law in lineup.laws():
                self._add_smooth(law, _SMOOTH_TRIAL_WORK)
        if (totals := lineup.totals()) is not None:
            self._enter("totals", Entry(totals, totals, totals.on_half, local=True))
        self._judge()
        if self._thorough:
            self._finish_smooth()
            yield from self._train_while_it_pays()
        if (self._thorough or current.few) and current.observations and not current.data.noise:
            yield from self._add_siblings()
        if current.last and (turned := lineup.turned()) is not None:
            self._enter("field_turned", turned)
            self._judge()
        if len(current.state.trained_on) + 1 >= _TRIAL_ROUNDS:
            best = next(each.kind for each in current.standings if each.kind in NETWORKS)
            current.state.resting = lineup.resting(best)

    def _start(self, name: str, network: Any, work: float) -> Iterator[float]:
        self._round.enrol(name, network, lambda each: Soap(each.parameters(), each.weight_decay))
        yield from self._train(name, work)

    def _train(self, name: str, work: float) -> Iterator[float]:
        current = self._round
        trainee = current.trainees[name]
        self._work_done += work
        form = trainee.network.form
        # Outputs that never varied leave nothing to learn.
        if form.seen.any() or form.can_fail:
            yield from trainee.spell(work, current.last)
            near = self._runs[self._tested]
            if current.last and trainee.network.normalized and len(near):
                shrink(trainee, near, current.central(near.theta))
        self._enter(name, trainee.entry)

    def _add_smooth(self, law: str, work: float) -> None:
        model = self._lineup.smooth(law, work)
        self._enter(f"smooth_{law}", Entry(model, model, model.on_half, local=True))

    def _enter(self, name: str, entry: Entry) -> None:
        self._round.entries[name] = entry
        self._tables.pop(name, None)

    def _finish_smooth(self) -> None:
        """Give all the runs to the best smooth model, if a part of them has brought it near the lead."""
        current = self._round
        models = (current.entries[each.name].model for each in current.standings if each.lead > -_IN_REACH)
        best = next((model for model in models if isinstance(model, SmoothLikelihood)), None)
        if best is not None and best.partial:
            self._add_smooth(best.name, 1.0)
            self._judge()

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
        if trainee is None or not trainee.schedule.steps or trainee.overfitted:
            return False
        left = _MOST_WORK * current.settings.effort - self._work_done
        if 2 * trainee.work > min(left, _MOST_DOUBLED * current.work):
            return False
        if standing.weight and trainee.work < self._least_spell:
            return True
        # The density may go on gaining in ways that say nothing about θ, which its score then shows.
        history = self._scores[standing.name]
        gain = history[-1] - history[-2] if len(history) > 1 else trainee.gain
        needed = _PAYING_SCORE / max(current.observations, 1) ** 0.5
        if not standing.weight:
            needed = max(needed, -standing.lead) if standing.lead > -_IN_REACH else math.inf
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
            network = self._lineup.network(leader.name)
            yield from self._start(f"{leader.name}_{index}", network, max(trainee.work, current.work))
            self._judge()
            lead = max(each.lead for each in current.standings if each.kind == leader.name)
            if not current.few and lead > -_SIBLING_GAIN:
                return

    def _is_unsteady(self, trainee: Trainee) -> bool:
        assert self._trial is not None
        tables = (self._trial.table(each) for each in (trainee.network, trainee.earlier))
        return disagreement(*tables) > _UNSTEADY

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
        favour = densities(
            {name: table for name, table in self._tables.items() if current.entries[name].model.normalized}
        )
        current.standings = standings(self._tables, favour)
        current.densest = max(favour, key=favour.__getitem__)

    @cached_property
    def _trial(self) -> Trial | None:
        near = self._lineup.nearness >= _TESTED_NEARNESS
        if (near & self._tested).sum() < _FEWEST_TESTED:
            near = self._lineup.nearness > 0
        tested = near & self._tested
        if not tested.any():
            return None
        values = _LAST_VALUES * min(self._round.settings.effort, 1) if self._round.last else _EARLY_VALUES
        return Trial.of(self._runs[tested], self._runs.theta[near], values)
