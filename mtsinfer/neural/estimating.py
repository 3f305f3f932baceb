"""Maximum likelihood by the neural method: the top of the posterior under a flat prior, and its spread."""

import dataclasses
from typing import Any

from mtsinfer import storage
from mtsinfer.data.measurement import Measurement
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.fitting.job import Job
from mtsinfer.neural.round import Round
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.priors import Prior
from mtsinfer.results import estimate
from mtsinfer.running.logs import as_logs, log_shape
from mtsinfer.running.runner import Runner
from mtsinfer.seeding import seeded

_DRAWS = 50_000
# The default budget has this many runs for each observation, which puts the error near a tenth of the stderr.
_RUNS_PER_OBSERVATION, _LEAST_RUNS, _TRIALS = 300, 10_000, 20
# In standard errors: a nearer bound cuts off enough of the likelihood to shrink them by over a tenth.
_CLEAR = 2.0


class EstimatingRounds(SimulatingRounds):
    """The prior is uniform between the bounds. With ``sized``, the job's budget is only the upper limit."""

    def __init__(self, job: Job, prior: Prior, sized: bool, noise: Measurement | None = None) -> None:
        super().__init__(job, prior, noise)
        if sized and noise:
            # A known noise costs no runs, however many observations there are.
            job.budget = _LEAST_RUNS
        elif sized:
            job.budget = min(max(_RUNS_PER_OBSERVATION * self._observations(), _LEAST_RUNS), job.budget)

    def _observations(self) -> int:
        """Only a run tells one long series from many short observations."""
        job, given = self.job, self.job.observations
        names: dict[str, Any] = {"parameter_names": self.prior.names, "context_names": given.context_names}
        with Runner(job.simulator, self.prior.dtype, logs=True, **names, **job.running) as runner:
            runs = runner.run(
                self.from_prior(_TRIALS, "trial"), job.seed, "trial", context=self.contexts(_TRIALS, "trial")
            )
        runs.require_success()
        if runs.uneven is not None:
            runs = as_logs(runs, log_shape(runs.uneven, runs.output_names))
        return len(given.shaped(runs.outputs.shape[1], runs.run_shape, runs.output_names).values)

    def conclude(self, last: Round) -> estimate.Estimate:
        posterior, support = super().conclude(last), self.prior.support
        with seeded(self.job.seed, "covariance"):
            draws = support.unrolled(posterior.sample(_DRAWS).double())
        theta, centred = posterior.mode.double(), draws - draws.mean(0)
        covariance = centred.T @ centred / len(draws)
        room = (theta - support.lower).minimum(support.upper - theta) / covariance.diagonal().sqrt()
        least, place = room.where(support.varying & ~support.circular, 1e9).min(0)
        name, measure = "bounds", "least distance from a bound, in standard errors"
        advice = (
            f"The bounds limit {self.prior.names[int(place)]}, so its standard error is too small. "
            "Widen them if they are not real."
        )
        check = (
            Check(name, measure, float(least), "note", advice)
            if least < _CLEAR
            else Check(name, measure, float(least), "pass", "The estimate lies well within the bounds.")
        )
        record = dataclasses.replace(
            posterior.record, diagnostics=Diagnostics([*posterior.diagnostics.values(), check])
        )
        return estimate.Estimate(theta, covariance, posterior.mc_error, self.prior.names, record)

    def stored(self) -> Any:
        assert self.folder.path is not None
        return estimate.Estimate.from_stored(
            storage.read(self.folder.path / "estimate.safetensors", {estimate.KIND: estimate.VERSION})
        )
