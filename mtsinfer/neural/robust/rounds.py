"""The rounds of a robust fit. Before each, the runs so far decide what of the data it takes."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from mtsinfer.diagnostics.misspecification import LEVEL
from mtsinfer.neural.checks.verdicts import check_data
from mtsinfer.neural.conclusion import Comparison, conclude
from mtsinfer.neural.outcomes import record_outcomes
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.robust.account import check_statistics, record_set_aside
from mtsinfer.neural.robust.moments import MomentRound
from mtsinfer.neural.robust.reviewing import ReviewedRounds
from mtsinfer.neural.robust.sifting import sift
from mtsinfer.neural.robust.view import View
from mtsinfer.neural.round import Round
from mtsinfer.neural.state import Runs
from mtsinfer.results.posterior import Posterior
from mtsinfer.seeding import seeded

# After so many rounds the runs lie close enough together to tell what an average of many should be.
_WIDE_ROUNDS = 3
# Statistics are not compared with fewer runs than this.
_LEAST_RUNS = 40
# A posterior that starts anew in the last round narrows over so many rounds without new runs.
_NARROWING_ROUNDS = 2
_PREDICTIVE_DRAWS = 1000


class _Reduction(NamedTuple):
    """The statistics that are kept, the runs so far as those, and the names of the ones that were let go."""

    view: View
    runs: Runs
    unmatched: list[str]


class RobustRounds(ReviewedRounds):
    """Gross values become gaps. If the rest still does not fit, statistics stand in for it from then on.

    Where nothing is ever set aside, the rounds are exactly the ordinary ones.
    """

    _reduction: _Reduction | None = None

    def run_round(self, stage: Stage) -> Round:
        last = stage.checks is not None
        with self.seeded("review"):
            self._review(self.suspicious(stage))
        with self._viewing():
            if last and self._reduction and self.state.posterior is None:
                for _ in range(_NARROWING_ROUNDS):
                    super().run_round(Stage(0))
                    self.state.forget_round()
            return super().run_round(stage)

    def new_round(self, last: bool) -> Round:
        if self._reduction is None:
            return super().new_round(last)
        if len(self.data.values) > 1:
            arguments = self.prior, self.data, self.state, self.job.settings, last
            return MomentRound(
                *arguments, statistics=self._reduction.view.statistics, describe=self._describe
            )
        module = super().new_round(last)
        module.settings = dataclasses.replace(module.settings, likelihood="auto")
        return module

    def conclude(self, last: Round) -> Posterior:
        reduction = self._reduction
        behind = reduction and self._compared(last, reduction.view)
        with self._viewing(), seeded(self.job.seed, "checks"), torch.inference_mode(False):
            posterior = conclude(last, self.described(), behind)
        last.data = self.sifted.data
        record = record_outcomes(posterior, self.job, last).record
        features = (reduction.unmatched, reduction.view.names) if reduction else ()
        record_set_aside(record, self.sifted.names, *features)
        return posterior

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
        if self.state.statistics is not None:
            return last
        with self.seeded("misfit"), torch.no_grad():
            if check_data(last, last.predictive(last.posterior.sample(_PREDICTIVE_DRAWS))).ok:
                return last
        self.state.statistics = []
        self.state.forget_round()
        return self.train(Stage(0, 0))

    def _review(self, suspicious: bool) -> None:
        """Decide on the gross values, and on the statistics if they are called for."""
        state = self.state
        runs = self.measured(state.runs)
        judges = self.judges(suspicious)
        self._reduction = None
        if state.statistics is None:
            self.sifted = sift(self.data, judges, suspicious)
            if not self._misfits(runs):
                return
        self.sifted = sift(self.data, judges, suspicious, too_simple=True)
        self._reduction = self._reduced(runs)
        self._go_over(self._reduction.view.names if self._reduction else [])

    def _misfits(self, runs: Runs) -> bool:
        newest = self.newest()
        data = self.sifted.data
        several = len(data.values) > 1
        if len(newest) < _LEAST_RUNS or (several and len(self.state.trained_on) < _WIDE_ROUNDS):
            return False
        view = View.of(data, runs)
        if several:
            return view.compare(self.prior, view(runs[newest])).chance < LEVEL
        # All runs show what no parameters can give, and the newest what the posterior does not.
        described = view(runs)
        return (
            min(view.compare(self.prior, each).chance for each in (described, described[newest])) < LEVEL / 2
        )

    def _reduced(self, runs: Runs) -> _Reduction | None:
        """None where the runs are too few, or match nothing at all. The fit then fails its check."""
        if runs.succeeded.sum() < _LEAST_RUNS:
            return None
        view = View.of(self.sifted.data, runs)
        described = view(runs)
        choice = view.compare(self.prior, described, self.state.trained_on)
        if not choice.kept:
            return None
        kept = dataclasses.replace(described, outputs=described.outputs[:, choice.kept])
        return _Reduction(view.only(choice.kept), kept, view.only(choice.unmatched).names)

    def _go_over(self, statistics: list[str]) -> None:
        """Forget what was learned of other outputs, and the posterior that the data themselves misled."""
        state = self.state
        if statistics and not state.statistics:
            state.posterior = None
            state.tempered = None
        if statistics != (state.statistics or []) and len(self.sifted.data.values) == 1:
            state.weights = {}
            state.resting = None
        state.statistics = statistics

    @contextmanager
    def _viewing(self) -> Iterator[None]:
        """Inside the block, the data and the runs are those that the candidates get."""
        data = self.data
        runs = self.state.runs
        self.data = self.sifted.data
        if self._reduction and len(self.data.values) == 1:
            self.data = self._reduction.view.statistics
            outputs = self._reduction.runs.outputs
            if len(runs) > len(outputs):
                with self.seeded("newest"):
                    outputs = torch.cat([outputs, self._describe(runs[len(outputs) :]).outputs])
            self.state.runs = Runs(runs.theta, outputs, runs.context)
        try:
            yield
        finally:
            self.data = data
            self.state.runs = runs

    def _compared(self, last: Round, view: View) -> Comparison:
        with self.seeded("predictive"), torch.no_grad():
            predictive = last.predictive(last.posterior.sample(_PREDICTIVE_DRAWS))
            if not last.data.noise:
                predictive = self.measured(predictive)
            if len(predictive) < _LEAST_RUNS:
                return Comparison(view.data, predictive, check_statistics(None, []))
            choice = view.compare(self.prior, view(predictive))
        return Comparison(
            view.data, predictive, check_statistics(choice.chance, view.only(choice.unmatched).names)
        )

    def _describe(self, runs: Runs) -> Runs:
        assert self._reduction is not None
        return self._reduction.view(self.measured(runs))
