"""Rounds with a simulator at hand: running it, and the checkpoint after each round."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mtsinfer import storage
from mtsinfer.data.dataset import Dataset
from mtsinfer.data.measurement import Measurement
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import CheckWarning, InputError, whole_number
from mtsinfer.events import is_log
from mtsinfer.fitting.folder import RunFolder, digest
from mtsinfer.fitting.job import Job
from mtsinfer.neural.checks.inherited import require_same_simulator
from mtsinfer.neural.pacing import Pace
from mtsinfer.neural.plan import LEAST_BUDGET, Stage, plan
from mtsinfer.neural.precision import check_precision, first_budget, further_stage, runs_in_memory
from mtsinfer.neural.round import Round
from mtsinfer.neural.rounds import Inheritance, Rounds, function_name, observed_identity
from mtsinfer.neural.state import NeuralState, Runs
from mtsinfer.priors import Prior
from mtsinfer.results import posterior
from mtsinfer.running.logs import as_logs, log_shape
from mtsinfer.running.runner import Runner, Simulations

# With fewer runs than this for each parameter or each round, not even a linear fit is determined.
_LEAST_PER_PARAMETER, _LEAST_PER_ROUND = 10, 30
# Where this many runs were due to succeed, a round of failures is an outage and says nothing about θ.
_OUTAGE = 10
# So many runs at different parameters show whether a simulator's outputs vary in length.
_LENGTH_RUNS = 12


class SimulatingRounds(Rounds):
    """Algorithm 3 on the job's simulator. :meth:`fit` runs it, or goes on with the run in the job's folder.

    Args:
        noise: how the data were measured, if the simulator has no noise. It does not get the noise's sizes.
        learned: a likelihood to start from.
    """

    folder: RunFolder
    runner: Runner
    bar: tqdm

    def __init__(
        self, job: Job, prior: Prior, noise: Measurement | None = None, learned: Inheritance | None = None
    ) -> None:
        super().__init__(job, prior, NeuralState.empty(prior.dim))
        self.noise, self._start, self._dim = noise, learned, prior.dim - (noise.sizes if noise else 0)
        self.stages: list[Stage] = []
        self._form: Any = None
        self._pace = None if job.time_limit is None else Pace(job.time_limit)
        self._least = max(
            LEAST_BUDGET, _LEAST_PER_PARAMETER * prior.dim, _LEAST_PER_ROUND * (job.settings.rounds or 0)
        )
        whole_number(job.budget, "budget", self._least)
        self._training_took = 0.0

    def fit(self) -> Any:
        job, given = self.job, self.job.observations
        names: dict[str, Any] = {
            "parameter_names": self.prior.names[: self._dim],
            "context_names": given.context_names,
        }
        with (
            job.open(self._identity()) as self.folder,
            Runner(
                job.simulator, self.prior.dtype, store=self.folder.store, logs=True, **names, **job.running
            ) as self.runner,
            job.driver.bar(self._first_budget, " simulations") as self.bar,
        ):
            self.on_block = self.bar.refresh
            self._resume()
            # Without a stage left to run, the folder holds the answer already.
            return self.run(self._coming()) or self.finish(self.stored())

    def stored(self) -> Any:
        assert self.folder.path is not None
        return posterior.Posterior.from_stored(
            storage.read(self.folder.path / "posterior.safetensors", {posterior.KIND: posterior.VERSION})
        )

    def expected_runs(self) -> int:
        planned = self._pace.expected if self._pace else self._first_budget + self.state.inherited
        return max(planned, len(self.state.runs))

    def train(self, stage: Stage) -> Round:
        start = time.monotonic()
        finished = super().train(stage)
        self._training_took = time.monotonic() - start
        return finished

    def finish(self, result: Any) -> Any:
        """With a precision, the result is kept in the folder while a further stage is worth running."""
        precision = self.job.precision
        if precision is None or self.state.error is None:
            return self.deliver(result)
        self.bar.set_postfix_str(f"error {self.state.error:.2f} of {precision:g}")
        limit = "time_limit" if self._ceiling() < self._room() else "budget"
        misfit = not result.diagnostics["misspecification"].ok
        check = check_precision(self.state.error, precision, self._spent, limit, misfit)
        result.record.diagnostics = Diagnostics([*result.diagnostics.values(), check])
        if not self._extend():
            if check.verdict != "pass":
                warnings.warn(check.advice, CheckWarning, stacklevel=5)
            return self.deliver(result)
        if self.folder.path is not None:
            result.save(self.folder.path / "posterior.safetensors")
        return None

    def more_stages(self, budget: int) -> list[Stage]:
        return plan(budget, self.job.settings)

    def simulate(self, theta: Tensor, key: str = "") -> None:
        state, key, start = self.state, key or self.next_key, time.monotonic()
        self.bar.set_description(
            f"round {key.split('_')[1]}" + f" of {len(self.stages)}" * (not self.job.open_ended)
        )
        context, spent = self.contexts(len(theta), key), len(state.runs) - state.inherited
        if spent:
            runs = self.runner.run(theta[:, : self._dim], self.job.seed, key, self.bar.update, context)
            if len(theta) * (1 - state.failures.total() / spent) > _OUTAGE:
                runs.require_success()
            self._add(runs, theta)
        else:
            self._simulate_first(theta, context, key)
        if self._start:
            require_same_simulator(self._start.models[0], self._start.runs, state.runs[state.inherited :])
        if self._pace:
            self._pace.runs += len(theta)
            self._pace.simulating += time.monotonic() - start

    def save(self) -> None:
        tensors, fields = self.state.pack()
        fields |= {"stages": self.stages, "simulator": function_name(self.job.simulator)}
        fields |= {"form": self._form, "output_names": self.data.names}
        self.folder.save_checkpoint({**tensors, "observed": self.data.values}, fields)

    def described(self) -> dict[str, Any]:
        job = self.job
        limits = {"budget": self._spent, "time_limit": job.time_limit, "precision": job.precision}
        limits = {name: value for name, value in limits.items() if value is not None}
        return super().described() | (limits if job.open_ended else {})

    @property
    def _spent(self) -> int:
        return len(self.state.runs) - self.state.inherited

    @property
    def _planned(self) -> int:
        return sum(stage.simulations + (stage.checks or 0) for stage in self.stages)

    @property
    def _first_budget(self) -> int:
        """The runs up to the first posterior, which without a precision is the answer."""
        job = self.job
        return (
            job.budget
            if job.precision is None
            else min(job.budget, max(first_budget(job.precision), self._least))
        )

    def _room(self) -> int:
        """The most runs that the budget or the memory allows."""
        job = self.job
        width = self.state.runs.width + self.prior.dim
        return job.budget if job.budget_given else min(job.budget, runs_in_memory(width))

    def _ceiling(self) -> int:
        room = self._room()
        return self._pace.affordable_in_one(self._spent, self._training_took, room) if self._pace else room

    def _extend(self) -> bool:
        """Plan a further stage, if the error asks for one and the ceilings allow it."""
        if self.job.precision is None or self.state.error is None:
            return False
        stage = further_stage(self.state.error, self.job.precision, self._spent, self._ceiling())
        if stage is not None:
            self.stages.append(stage)
            self.bar.total = self._spent + stage.simulations + (stage.checks or 0)
        return stage is not None

    def _identity(self) -> dict[str, Any]:
        summary = self.job.running["summary"]
        return {
            **observed_identity(self.prior, self.job.observations),
            "summary": summary and function_name(summary),
            "noise": self.noise and self.noise.kind,
            "likelihood": self._start and digest(self._start.runs.theta),
        }

    def _resume(self) -> None:
        job, checkpoint = self.job, self.folder.load_checkpoint()
        if checkpoint is None:
            if self._start:
                self.inherit(self._start)
                self._form, self.stages = self._start.form, [Stage(0)]
            return
        fields, self.state = checkpoint.fields, type(self.state).unpack(checkpoint)
        # Version 1 kept the data as they were shaped, and later ones keep what shaped them.
        self._form = fields.get("form")
        self.take(
            job.observations.shaped(*self._form)
            if self._form
            else Dataset(checkpoint.tensors["observed"], fields["output_names"])
        )
        self.stages = [Stage(*stage) for stage in fields["stages"]]
        if fields["simulator"] != function_name(job.simulator):
            warnings.warn(
                f"This run began with the simulator {fields['simulator']}, and goes on with "
                f"{function_name(job.simulator)}. The answer is wrong unless they are the same model.",
                stacklevel=4,
            )
        self.bar.update(len(self.state.runs) - self.state.inherited)

    def _coming(self) -> Iterator[Stage]:
        """The stages that were planned and not run, then those that the budget, time or error call for."""
        state = self.state
        finished = len(state.trained_on)
        concluded = state.error is not None and state.trained_on[-1:] == [state.concluded]
        growing = self.job.precision is not None and concluded
        if self._pace or growing:
            self.stages = self.stages[: max(finished, bool(self._start))]
        planned = self._planned
        unfinished = not self.stages or self.stages[-1].checks is None
        budget = self._first_budget
        if growing:
            self._extend()
        elif self._pace and (budget > planned or unfinished):
            yield from self.stages[finished:]
            for stage in self._pace.stages(planned, self._least, budget):
                self.bar.total = self._pace.expected or None
                self.stages.append(stage)
                yield stage
        elif budget > planned or unfinished:
            self.stages += self.more_stages(max(budget - planned, unfinished * _LEAST_PER_ROUND))
        elif self.job.precision is not None and finished == len(self.stages):
            # A checkpoint of an earlier version does not know its posterior's error.
            self.stages.append(Stage(0, checks=0))
        while len(state.trained_on) < len(self.stages):
            yield self.stages[len(state.trained_on)]

    def _simulate_first(self, theta: Tensor, context: Tensor | None, key: str) -> None:
        state, seed, own = self.state, self.job.seed, theta[:, : self._dim]
        # A simulator that is said to have no noise has none to examine. One run shows its shape.
        probe = (
            self.runner.run(own[:1], seed, f"{key}_first", None, None if context is None else context[:1])
            if self.noise
            else self.runner.probe(own, seed, context)
        )
        early = [probe, *self._try_shape(probe, own, context)]
        self.bar.update(spent := sum(len(each.theta) for each in early))
        runs = self.runner.run(
            own[spent:], seed, key, self.bar.update, None if context is None else context[spent:]
        )
        runs.require_success()
        self._shape_data(runs, *early)
        state.from_prior, state.noise_warning = state.inherited or len(runs.theta), probe.noise_warning
        self._add(runs, theta[spent:])
        for each, asked in zip(early, theta[:spent].split([len(each.theta) for each in early]), strict=True):
            self._add(each, asked)

    def _try_shape(self, probe: Simulations, theta: Tensor, context: Tensor | None) -> list[Simulations]:
        """Refuse data of the wrong shape before the long work. Returns any further runs that this took."""
        if not any(run is not None and run.size for run in probe.each()):
            return []
        try:
            self._shape_data(probe)
        except InputError:
            if probe.uneven is not None or not self.runner.lengths_may_differ:
                raise
            # Logs may have had one length by chance, as the probe repeats its parameters.
            rows = slice(len(probe.theta), min(len(probe.theta) + _LENGTH_RUNS, len(theta) - 1))
            more = self.runner.sample_lengths(
                theta[rows], self.job.seed, None if context is None else context[rows]
            )
            if not _differ_in_length([probe, more]):
                raise
            self._shape_data(more, probe)
            return [more]
        return []

    def _add(self, runs: Simulations, asked: Tensor) -> None:
        if self.data.events is not None:
            runs = as_logs(runs, self._form[1], self.data.events.names)
        elif runs.uneven is not None:
            raise InputError(
                "The first runs all had one length, and later ones differ. If the length may vary, widen the "
                "prior or raise the budget, so that the first round shows it."
            )
        theta = torch.cat([runs.theta, asked[:, self._dim :]], -1)
        planned = self.state.inherited + self._planned
        self.state.add(Runs(theta, runs.outputs, runs.context, runs.events), runs.failures, planned)

    def _shape_data(self, runs: Simulations, *others: Simulations) -> None:
        if self._start and is_log(self._start.form[1]):
            return
        if _differ_in_length([runs, *others]):
            outputs = [run for each in (runs, *others) for run in each.each()]
            runs = as_logs(runs, log_shape(outputs, runs.output_names))
        if self._start and runs.outputs.shape[1] != self._start.form[0]:
            raise InputError(
                f"The likelihood was learned on {self._start.form[0]} outputs, and the simulator gives "
                f"{runs.outputs.shape[1]}. Use the simulator of its training."
            )
        self._form = runs.outputs.shape[1], runs.run_shape, runs.output_names
        self.take(self.job.observations.shaped(*self._form))


def _differ_in_length(parts: list[Simulations]) -> bool:
    widths = {each.outputs.shape[1] for each in parts} - {0}
    return len(widths) > 1 or any(each.uneven is not None for each in parts)
