"""The neural method for simulations that run elsewhere."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.errors import InputError, whole_number
from mtsinfer.fitting.job import Job
from mtsinfer.neural.coding.stand_ins import restored
from mtsinfer.neural.plan import LEAST_BUDGET, Stage, told_plan
from mtsinfer.neural.rounds import Rounds, observed_identity
from mtsinfer.neural.settings import Neural
from mtsinfer.neural.state import NeuralState, told_runs
from mtsinfer.priors import as_prior
from mtsinfer.readers.conditions import context_rows
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.readers.runs import read_runs
from mtsinfer.readers.told_logs import split_logs
from mtsinfer.results.posterior import Posterior
from mtsinfer.running.naming import Naming

KIND, VERSION = "calibration", 4


class Calibration:
    """Fits a posterior to simulations that you run yourself.

    ``tell`` it a table of existing runs, or alternate ``ask`` and ``tell``; then take the ``posterior``.

    Args:
        prior: as for ``fit_posterior``.
        observed: as for ``fit_posterior``.
        effort: a factor on the number of training steps.
        trainer: keyword arguments for ``lightning.Trainer``.
        context: as for ``fit_posterior``. Each run then needs a context too.
        missing: as for ``fit_posterior``. Unless it is ``"outcome"``, a run with a gap has failed.
        failed: as for ``fit_posterior``, like ``periodic``.
        likelihood: ``"series"`` or ``"columns"`` overrides the choice between the two.
        constraint: as for ``fit_posterior``.
        columns: as for ``fit_posterior``, like ``sheet``, ``unit``, ``decimal`` and ``encoding``.
    """

    def __init__(
        self,
        prior: Any,
        observed: Any,
        *,
        seed: int = 0,
        effort: float = 1.0,
        trainer: Mapping[str, Any] | None = None,
        context: Any = None,
        missing: str | None = None,
        likelihood: str = "auto",
        constraint: Callable[..., Any] | None = None,
        columns: Any = None,
        sheet: Any = None,
        unit: Any = None,
        decimal: Any = None,
        encoding: Any = None,
        failed: str | None = None,
        periodic: Sequence[str] | str | None = None,
    ) -> None:
        reading = Reading(columns, sheet, unit, decimal, encoding)
        prior, notes = read_draws(prior, None, reading)
        prior = as_prior(prior, None, constraint)
        settings = Neural(effort=effort, likelihood=likelihood)
        job = Job(
            observed=observed,
            given=Observations(observed, None, None, context, missing, reading),
            context=context,
            missing=missing,
            failed=failed,
            periodic=periodic,
            method="neural",
            settings=settings,
            seed=seed,
            trainer=trainer,
        )
        self._identity = observed_identity(prior, job.observations)
        self._rounds = Rounds(job, prior, NeuralState.empty(prior.dim))
        self._output_names: list[str] = []
        self._log_shape: Sequence[int] | None = None
        self._asked = 0
        self._notes = dict.fromkeys(notes)
        self._from_prior = self._rounds.state.runs.theta

    @property
    def names(self) -> list[str]:
        """The parameters' names, in the order of the columns that ``ask`` returns."""
        return list(self._rounds.prior.names)

    def ask(self, n: int) -> Any:
        """New parameters ``(n, d)`` to simulate: from the prior at first, later from near the posterior.

        With a context, the answer is the pair of the parameters and each run's context ``(n, c)``.
        """
        n, state = whole_number(n, "n", minimum=1), self._rounds.state
        if len(state.runs) >= LEAST_BUDGET and state.trained_on[-1:] != [len(state.runs)]:
            self._run(self._rounds, [Stage(0)])
        theta = self._rounds.propose(n, f"ask_{self._asked}")
        context = self._rounds.contexts(n, f"ask_{self._asked}")
        self._asked += 1
        if state.posterior is None:
            self._from_prior = torch.cat([self._from_prior, theta])
        theta = theta.to(self._rounds.prior.dtype)
        return theta if context is None else (theta, context)

    def tell(
        self,
        theta: Any,
        outputs: Any = None,
        *,
        context: Any = None,
        columns: Any = None,
        sheet: Any = None,
        unit: Any = None,
        decimal: Any = None,
        encoding: Any = None,
    ) -> None:
        """Add runs, whether asked for or not. Tell failed runs too, with NaN or empty outputs.

        With ``missing="outcome"`` those are a result, and a failed run is told with an infinite output.

        Args:
            theta: parameters ``(n, d)`` as an array, a DataFrame or a file's path. Without ``outputs``, one
                table whose columns are the parameters that the prior names, and the outputs.
            outputs: ``(n, k)``, likewise. Logs of any length come as a list, with None for a failed run.
            context: each run's context ``(n, c)``, or the names of its columns, if the observations have one.
            columns: the columns that hold the outputs. By default they are all but the parameters.
                This, ``sheet``, ``unit``, ``decimal`` and ``encoding`` are as for ``fit_posterior``.
        """
        given, state, prior = self._rounds.job.observations, self._rounds.state, self._rounds.prior
        if (context is None) != (given.context is None):
            raise InputError("Give context= to both Calibration and tell, or to neither.")
        reading = Reading(columns, sheet, unit, decimal, encoding, main="table")
        categories = given.naming.categories.copy()
        naming = Naming(self._output_names, list(given.condition_names), categories=categories)
        events, shape = None, self._log_shape
        if not state.runs or shape:
            outputs, events, shape = split_logs(outputs, naming, reading, shape)
        if events is not None:
            naming, reading = (
                dataclasses.replace(naming, outputs=[]),
                dataclasses.replace(reading, columns=None),
            )
        told = read_runs(theta, outputs, prior, naming, context, reading, given.table)
        # Only the data's labels are numbered alike after every call, and after loading.
        categories.require_none_new(given.naming.categories, "The table of runs")
        theta, outputs, names, context, _, notes = told
        context = None if context is None else context_rows(context, given.context, ())
        runs, failures = told_runs(prior, theta, outputs, context, self._rounds.job.missing == "outcome")
        if events is not None:
            runs, names = dataclasses.replace(runs, events=events), list(events.names)
        if state.runs.outputs.shape[1] not in (0, outputs.shape[1]):
            raise InputError(
                f"Earlier runs had {state.runs.outputs.shape[1]} outputs, and these have {outputs.shape[1]}."
            )
        given.shaped(outputs.shape[1], shape, self._output_names or names)
        earlier = torch.cat([state.runs.theta, restored(state.runs.outputs, state.stand_ins)], -1)
        if len(theta) > 1 and _contains(earlier, torch.cat([theta, outputs], -1)):
            raise InputError("These runs were told before, and would count twice. Tell each run once.")
        if len(state.runs) == state.from_prior and _drawn_as(theta, self._from_prior):
            state.from_prior += len(theta)
        state.add(runs, failures)
        self._notes |= dict.fromkeys(notes)
        self._output_names = self._output_names or names
        self._log_shape = shape

    def posterior(self) -> Posterior:
        """The posterior given all runs so far. You may go on asking and telling afterwards."""
        return self._posterior(self._rounds.job)

    def save(self, path: storage.PathLike) -> None:
        """Store the runs and the training so far in one file."""
        job, (tensors, fields) = self._rounds.job, self._rounds.state.pack()
        fields |= {"identity": self._identity, "seed": job.seed, "effort": job.settings.effort}
        fields |= {"likelihood": job.settings.likelihood, "missing": job.missing}
        fields |= {"failed": job.failed, "periodic": job.periodic}
        fields |= {"asked": self._asked, "output_names": self._output_names, "log_shape": self._log_shape}
        storage.write(path, KIND, VERSION, {**tensors, "asked_of_prior": self._from_prior}, fields)

    @classmethod
    def load(
        cls,
        path: storage.PathLike,
        prior: Any,
        observed: Any,
        trainer: Mapping[str, Any] | None = None,
        *,
        context: Any = None,
        constraint: Callable[..., Any] | None = None,
        columns: Any = None,
        sheet: Any = None,
        unit: Any = None,
        decimal: Any = None,
        encoding: Any = None,
    ) -> Self:
        """Go on from a saved file, with the same prior, observation, context, constraint and reading."""
        stored = storage.read(path, {KIND: VERSION})
        fields = stored.fields
        settings = ("seed", "effort", "likelihood", "missing", "failed", "periodic")
        kept: dict[str, Any] = {name: fields[name] for name in settings if name in fields}
        kept |= {"columns": columns, "sheet": sheet, "unit": unit, "decimal": decimal, "encoding": encoding}
        calibration = cls(prior, observed, trainer=trainer, context=context, constraint=constraint, **kept)
        for name, value in calibration._identity.items():
            if value != fields["identity"].get(name):
                raise InputError(f"The {name} changed since {path} was saved. Restore it, or start afresh.")
        calibration._rounds.state = NeuralState.unpack(stored)
        calibration._from_prior = stored.tensors["asked_of_prior"]
        calibration._asked, calibration._output_names = fields["asked"], fields["output_names"]
        calibration._log_shape = fields.get("log_shape")
        return calibration

    def _posterior(self, job: Job) -> Posterior:
        state = copy.deepcopy(self._rounds.state)
        if len(state.runs) < LEAST_BUDGET:
            raise InputError(f"{len(state.runs)} runs are too few. Tell at least {LEAST_BUDGET}.")
        return self._run(Rounds(job, self._rounds.prior, state), told_plan(len(state.trained_on)))

    def _run(self, rounds: Rounds, stages: list[Stage]) -> Any:
        runs = rounds.state.runs
        if not runs.succeeded.any():
            raise InputError(f"All {len(runs)} runs failed: each has a missing or infinite output.")
        data = rounds.job.observations.shaped(runs.outputs.shape[1], self._log_shape, self._output_names)
        rounds.take(data._replace(notes=(*data.notes, *self._notes)))
        return rounds.run(stages)


def _contains(table: Tensor, rows: Tensor) -> bool:
    """Whether ``rows`` stand in ``table`` already, one after the other."""
    if len(table) < len(rows):
        return False
    table, rows = table.nan_to_num(0, 0, 0), rows.nan_to_num(0, 0, 0)
    starts = (table == rows[0]).all(-1).nonzero()[:, 0].tolist()
    return any(torch.equal(table[start : start + len(rows)], rows) for start in starts)


def _drawn_as(theta: Tensor, asked: Tensor) -> bool:
    """Whether ``theta`` are among the ``asked``, to the precision that a trip through a text file leaves."""
    if len(asked) == 0:
        return False
    spread = (asked.amax(0) - asked.amin(0)).clamp(min=1e-300)
    return bool(
        (torch.cdist((theta[:20] - asked[0]) / spread, (asked - asked[0]) / spread).amin(-1) < 1e-4).all()
    )
