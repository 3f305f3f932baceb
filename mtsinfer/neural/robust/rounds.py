"""The rounds of a robust fit. Before each, the runs so far decide what of the data it takes."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.neural.checks.verdicts import check_data
from mtsinfer.neural.conclusion import Comparison, conclude
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.robust.account import check_set_aside, check_statistics, notes_on, value_names
from mtsinfer.neural.robust.gross import gross_values
from mtsinfer.neural.robust.moments import MomentRound
from mtsinfer.neural.robust.view import View
from mtsinfer.neural.round import Round
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.neural.state import Runs
from mtsinfer.results.posterior import Posterior
from mtsinfer.seeding import seeded

# In so many first rounds a value that stands out is left out on suspicion, so that it drags no posterior.
_SUSPICIOUS_ROUNDS = 2
# The fit goes over to statistics where the model's own data would fit so badly with less than this chance.
_MISFIT_LEVEL = 0.005
# Statistics are not compared with fewer runs than this.
_LEAST_RUNS = 40
# The data are held against the newest runs: those of the last round, and at least this share of all.
_NEWEST_SHARE = 1 / 3
_MOST_NEWEST = 3000
# A posterior that starts anew in the last round narrows over so many rounds without new runs.
_NARROWING_ROUNDS = 2
_PREDICTIVE_DRAWS = 1000


class RobustRounds(SimulatingRounds):
    """Gross values become gaps. If the rest still does not fit, statistics stand in for it from then on.

    Where nothing is ever set aside, the rounds are exactly the ordinary ones.
    """

    _aside: Tensor
    _view: View | None = None
    _described: Runs
    _unmatched: list[str]

    def train(self, stage: Stage) -> Round:
        last = stage.checks is not None
        with self._seeded("review"):
            self._review(last)
        with self._viewing():
            if last and self._view and self.state.posterior is None:
                for _ in range(_NARROWING_ROUNDS):
                    super().train(Stage(0))
                    self._uncount_round()
            return super().train(stage)

    def new_round(self, last: bool) -> Round:
        view = self._view
        if view is None:
            return super().new_round(last)
        if len(view.data.values) > 1:
            arguments = self.prior, self.data, self.state, self.job.settings, last
            return MomentRound(*arguments, statistics=view.statistics, describe=self._describe)
        module = super().new_round(last)
        module.settings = dataclasses.replace(module.settings, likelihood="auto")
        return module

    def conclude(self, last: Round) -> Posterior:
        behind = self._view and self._compared(last, self._view)
        with self._viewing(), seeded(self.job.seed, "checks"), torch.inference_mode(False):
            posterior = conclude(last, self.described(), behind)
        values = value_names(self.data, self._aside)
        record = posterior.record
        check = check_set_aside(values, self._unmatched, self._view and self._view.names)
        record.diagnostics = Diagnostics([check, *record.diagnostics.values()])
        record.notes = (*record.notes, *notes_on(values, self._unmatched))
        return posterior

    def described(self) -> dict[str, Any]:
        return super().described() | {"robust": True}

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"option robust": True}

    def _resume(self) -> None:
        super()._resume()
        if self.learned:
            # Its networks know no gaps and no statistics, so only its runs serve.
            self.learned = None
            self.state.runs = self.state.runs[self.prior.support.contains(self.state.runs.theta)]
            self.state.from_prior = self.state.inherited = len(self.state.runs)

    def _simulate_checks(self, count: int, last: Round) -> Round:
        """A misfit that only the finished posterior shows sends the fit over to statistics after all."""
        last = super()._simulate_checks(count, last)
        if self._view:
            return last
        with self._viewing(), self._seeded("misfit"), torch.no_grad():
            chance = check_data(last, last.predictive(self._draws(last))).value
        if chance is None or chance >= _MISFIT_LEVEL:
            return last
        self.state.statistics = []
        self._uncount_round()
        return self.train(Stage(0, 0))

    def _review(self, last: bool) -> None:
        """Decide on the gross values, and on the statistics if they are called for."""
        state = self.state
        newest = self._newest()
        suspicious = not last and len(state.trained_on) < _SUSPICIOUS_ROUNDS
        self._view = None
        self._unmatched = []
        if state.statistics is None:
            self._aside = gross_values(self.data, newest, suspicious)
            if not self._misfits(newest):
                return
        self._aside = gross_values(self.data, newest, suspicious, alone=True)
        if state.runs.succeeded.sum() >= _LEAST_RUNS:
            self._choose_statistics()

    def _misfits(self, newest: Runs) -> bool:
        data = self._remaining()
        # The runs of the first rounds lie too far apart to tell what an average of many should be.
        early = len(data.values) > 1 and len(self.state.trained_on) < _SUSPICIOUS_ROUNDS
        if early or len(newest) < _LEAST_RUNS:
            return False
        view = View.of(data)
        return view.compare(self.prior, view(newest)).chance < _MISFIT_LEVEL

    def _choose_statistics(self) -> None:
        state = self.state
        view = View.of(self._remaining())
        described = view(self._measured(state.runs))
        choice = view.compare(self.prior, described, state.trained_on)
        if not choice.kept:
            # The model matches nothing at all, as the check of an ordinary fit will say.
            self._aside = torch.zeros_like(self._aside)
            self._switch(None)
            return
        self._view = view.only(choice.kept)
        self._described = dataclasses.replace(described, outputs=described.outputs[:, choice.kept])
        self._unmatched = view.only(choice.unmatched).names
        self._switch(self._view.names)

    def _switch(self, statistics: list[str] | None) -> None:
        """Forget what was learned of other outputs, and the posterior where the data themselves misled it."""
        state = self.state
        if statistics and not state.statistics:
            state.posterior = None
            state.tempered = None
        if (statistics or None) != (state.statistics or None) and len(self.data.values) == 1:
            state.weights = {}
            state.resting = None
        state.statistics = statistics

    @contextmanager
    def _viewing(self) -> Iterator[None]:
        """Inside the block, the data and the runs are those that the candidates get."""
        data = self.data
        runs = self.state.runs
        self.data = self._remaining()
        if self._view and len(self.data.values) == 1:
            self.data = self._view.statistics
            with self._seeded("newest"):
                added = self._describe(runs[len(self._described) :])
            outputs = torch.cat([self._described.outputs, added.outputs])
            self.state.runs = Runs(runs.theta, outputs, runs.context)
        try:
            yield
        finally:
            self.data = data
            self.state.runs = runs

    def _compared(self, last: Round, view: View) -> Comparison:
        with self._seeded("predictive"), torch.no_grad():
            predictive = last.predictive(self._draws(last))
            if not last.data.noise:
                predictive = self._measured(predictive)
            if len(predictive) < _LEAST_RUNS:
                return Comparison(view.data, predictive, check_statistics(None, []))
            choice = view.compare(self.prior, view(predictive))
        return Comparison(
            view.data, predictive, check_statistics(choice.chance, view.only(choice.unmatched).names)
        )

    def _remaining(self) -> Dataset:
        """The data with gaps for the gross values, and without the observations that have nothing else."""
        data = self.data
        values = data.values.masked_fill(self._aside, torch.nan)
        rows = values.isfinite().any(1) | ~self._aside.any(1)
        return data._replace(
            values=values[rows], context=None if data.context is None else data.context[rows]
        )

    def _newest(self) -> Runs:
        runs = self.state.runs
        before = [count for count in self.state.trained_on if count < len(runs)]
        runs = runs[min(before[-1] if before else 0, round((1 - _NEWEST_SHARE) * len(runs))) :]
        return self._measured(runs[runs.succeeded.nonzero()[-_MOST_NEWEST:, 0]])

    def _describe(self, runs: Runs) -> Runs:
        assert self._view is not None
        return self._view(self._measured(runs))

    def _measured(self, runs: Runs) -> Runs:
        if self.noise is None:
            return runs
        return dataclasses.replace(runs, outputs=self.noise.measured(runs.outputs, runs.theta))

    def _uncount_round(self) -> None:
        self.state.trained_on.pop()
        self.state.quantiles = self.state.quantiles[:-1]

    @contextmanager
    def _seeded(self, key: str) -> Iterator[None]:
        with seeded(self.job.seed, "robust", key, len(self.state.trained_on)), torch.inference_mode(False):
            yield

    @staticmethod
    def _draws(last: Round) -> Tensor:
        return last.posterior.sample(_PREDICTIVE_DRAWS)
