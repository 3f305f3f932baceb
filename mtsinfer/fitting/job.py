"""One call's checked arguments, and the one way by which its result reaches the user."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from mtsinfer.errors import CheckWarning, InputError, number_above, whole_number
from mtsinfer.fitting.driver import Driver
from mtsinfer.fitting.folder import RunFolder, open_run
from mtsinfer.priors.prior import periodic_names
from mtsinfer.readers.given import Observations
from mtsinfer.report.folder import write_results
from mtsinfer.storage import PathLike


@dataclass(kw_only=True)
class Job:
    """The arguments that all fits share, as ``fit_posterior`` describes them.

    Attributes:
        settings: the method's frozen dataclass of options.
        given: the observations, if they have been read already or something takes their place.
        running: how to run the simulator: ``batched``, ``summary``, ``workers`` and ``executor``.
        budget_given: false where the budget is the default ceiling, which then bounds the memory too.
    """

    simulator: Any = None
    observed: Any
    given: Any = None
    context: Any = None
    missing: str | None = None
    failed: str | None = None
    periodic: Any = None
    method: str
    settings: Any
    budget: int = 0
    seed: int
    running: Mapping[str, Any] = field(default_factory=dict)
    output_dir: PathLike | None = None
    resume: bool = False
    trainer: Mapping[str, Any] | None = None
    progress: bool | None = None
    time_limit: float | None = None
    precision: float | None = None
    budget_given: bool = True

    def __post_init__(self) -> None:
        self.budget, self.seed = whole_number(self.budget, "budget"), whole_number(self.seed, "seed")
        if self.time_limit is not None:
            number_above(self.time_limit, "time_limit", 0)
        if self.precision is not None:
            number_above(self.precision, "precision", 0)
        self._check_outcomes()
        self.periodic = periodic_names(self.periodic)
        self.path = None if self.output_dir is None else Path(self.output_dir).expanduser().absolute()
        summary = self.running.get("summary")
        self.observations = self.given or Observations(
            self.observed, self.simulator, summary, self.context, self.missing
        )
        self.driver = Driver(self.trainer, self.path, self.progress)

    @property
    def described(self) -> dict[str, Any]:
        """The method, its options and the seed, as plain JSON values."""
        options = dataclasses.asdict(self.settings)
        # An option that earlier releases lacked is left out at its default, so that their runs resume.
        options = {name: value for name, value in options.items() if (name, value) != ("likelihood", "auto")}
        stated = {"missing": self.missing == "outcome", "failed": self.failed, "periodic": self.periodic}
        meanings = {name: getattr(self, name) for name in stated if stated[name]}
        return {"method": self.method, "options": options, "seed": self.seed, **meanings}

    @property
    def open_ended(self) -> bool:
        """Whether the budget is only a ceiling."""
        return self.time_limit is not None or self.precision is not None

    @contextmanager
    def open(self, identity: Mapping[str, Any]) -> Iterator[RunFolder]:
        """Hold the run's folder. A resumed run must share ``identity`` and all that is ``described``."""
        with (
            open_run(
                self.path, {**self.described, **identity}, self.budget, self.resume, self.open_ended
            ) as folder,
            torch.inference_mode(False),
        ):
            yield folder

    def deliver(self, result: Any) -> Any:
        """Write a posterior or an estimate into the folder, and warn of each check that it failed."""
        if self.path is not None:
            write_results(result, self.path)
        for check in result.diagnostics.values():
            if not check.ok:
                warnings.warn(f"The check {check.name} failed. {check.advice}", CheckWarning, stacklevel=2)
        return result

    def _check_outcomes(self) -> None:
        if self.failed not in (None, "unrecorded"):
            raise InputError(f'failed must be None or "unrecorded", not {self.failed!r}.')
        if (self.missing == "outcome" or self.failed) and not self.method.startswith("neural"):
            raise InputError('missing="outcome" and failed= need method="neural". Choose that method.')
        if self.missing == "outcome":
            self.running = {**self.running, "blanks": True}
