"""Simulation-based calibration (Talts et al., 2018): refit data sets whose true parameters are known."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from mtsinfer.api.posterior import METHODS, fit_posterior
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import CheckWarning, InputError, whole_number
from mtsinfer.options import configure
from mtsinfer.priors import Prior, as_prior
from mtsinfer.readers.conditions import design_context
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.options import Reading
from mtsinfer.results.sbc import Sbc
from mtsinfer.running.blanks import unmarked
from mtsinfer.running.executors import map_in_order, open_executor
from mtsinfer.running.logs import as_tables
from mtsinfer.running.naming import Naming
from mtsinfer.running.runner import Runner, Simulations
from mtsinfer.seeding import derive_seed, seeded

_DRAWS = 4000
_MOST_TRIES = 200


@dataclass(frozen=True)
class _Design:
    """What all the simulated data sets share."""

    observations: int
    conditions: Tensor | None
    names: tuple[str, ...]
    gaps: Tensor | None

    @property
    def context(self) -> Tensor | None:
        rows = self.conditions
        return None if rows is None else rows[torch.arange(self.observations) % len(rows)]

    def arguments(self, simulator: Any) -> dict[str, Any]:
        """The context and the gaps as a fit takes them."""
        context: Any = self.context
        if context is not None and getattr(simulator, "context_by_step", False):
            context = context[:, None]
        elif self.names:
            context = pd.DataFrame(context.numpy(), columns=list(self.names))
        return {"context": context, **({} if self.gaps is None else {"missing": "ignore"})}

    def with_gaps(self, data: Tensor) -> Tensor:
        if self.gaps is None:
            return data
        for shape in (data.shape, data.shape[1:]):
            if self.gaps.squeeze().shape == data.new_empty(shape).squeeze().shape:
                return data.masked_fill(self.gaps.reshape(shape), torch.nan)
        raise InputError(
            f"gaps has the shape {tuple(self.gaps.shape)}. Give it that of a run, {tuple(data.shape[1:])}, "
            f"or of a data set, {tuple(data.shape)}."
        )


def run_sbc(
    simulator: Callable[..., Any],
    prior: Any,
    *,
    fits: int = 100,
    observations: int | None = None,
    budget: int = 10_000,
    seed: int = 0,
    method: str = "neural",
    options: Mapping[str, Any] | None = None,
    batched: bool = True,
    summary: Callable[..., Any] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    constraint: Callable[..., Any] | None = None,
    context: Any = None,
    gaps: Any = None,
    columns: Any = None,
    sheet: Any = None,
    unit: Any = None,
    decimal: Any = None,
    encoding: Any = None,
    missing: str | None = None,
    failed: str | None = None,
    periodic: Sequence[str] | str | None = None,
) -> Sbc:
    """Draw ``fits`` true values from the prior, simulate a data set from each, fit it, and rank the truth.

    The arguments that are not described here are those of ``fit_posterior``.

    Args:
        observations: the size of a data set: by default the number of rows of ``context``, or 1.
        budget: that of one fit.
        workers: these, or ``executor``, run whole fits side by side.
        context: the conditions of every data set, whose rows the observations take in turn.
        gaps: true for each cell that is not observed, in the shape of one run or of a whole data set.
        missing: ``"outcome"`` keeps a run's NaN in the data, as a result.
        failed: ``"unrecorded"`` repeats each failed run of a data set until it succeeds.
    """
    if missing not in (None, "outcome") or (missing and gaps is not None):
        raise InputError('Give gaps= for cells that are not observed, or else missing="outcome".')
    configure(METHODS, method, options)
    reading = Reading(columns, sheet, unit, decimal, encoding, main="context")
    prior = read_draws(prior, simulator, reading)[0]
    prior = as_prior(prior, getattr(simulator, "parameter_names", None), constraint).with_periodic(periodic)
    rows, names = (
        (None, ()) if context is None else design_context(context, Naming.of(simulator), reading, [])
    )
    if observations is None:
        observations = 1 if rows is None else len(rows)
    design = _Design(whole_number(observations, "observations", 1), rows, names, _as_mask(gaps, summary))
    seed = whole_number(seed, "seed")
    seeds = [derive_seed(seed, "sbc", index) for index in range(whole_number(fits, "fits", 5))]
    fitting = {"budget": budget, "method": method, "options": options, "batched": batched, "summary": summary}
    fitting |= {"missing": missing, "failed": failed}
    with open_executor(workers, executor) as pool:
        refits = map_in_order(partial(_refit, simulator, prior, design, fitting), seeds, pool)
        hidden = None if progress is None else not progress
        ranks, diagnostics = zip(
            *tqdm(refits, total=len(seeds), unit=" fits", leave=False, disable=hidden), strict=True
        )
    return Sbc(prior.names, torch.stack(ranks), list(diagnostics))


def _as_mask(gaps: Any, summary: Callable[..., Any] | None) -> Tensor | None:
    if gaps is None:
        return None
    mask = np.asarray(gaps)
    if mask.dtype != bool or mask.all():
        raise InputError("gaps must be true for some cells and false for the others, as np.isnan(data) is.")
    if summary is not None:
        raise InputError("Data with gaps cannot be summarized. Leave out gaps or summary.")
    return torch.tensor(mask)


def _repeated(runner: Runner, runs: Simulations, seed: int, key: str) -> Simulations:
    """``runs``, in which each that failed is simulated again until it succeeds."""
    for attempt in range(_MOST_TRIES):
        if not runs.failures:
            break
        again = runner.run(runs.theta, seed, f"{key}_{attempt}", context=runs.context)
        if runs.outputs.shape[1]:
            outputs = runs.outputs.where(~runs.outputs.isnan(), again.outputs)
            again = replace(runs, outputs=outputs, failures=runs.failures if outputs.isnan().any() else {})
        runs = again
    return runs


def _refit(
    simulator: Callable[..., Any], prior: Prior, design: _Design, fitting: dict[str, Any], seed: int
) -> tuple[Tensor, Diagnostics]:
    names: dict[str, Any] = {"parameter_names": prior.names, "context_names": design.names}
    with (
        Runner(
            simulator,
            prior.dtype,
            fitting["batched"],
            logs=True,
            blanks=fitting["missing"] == "outcome",
            **names,
        ) as runner,
        seeded(seed, "truth"),
    ):
        # Observed data are runs that succeeded, so a truth whose runs fail is drawn again.
        for attempt in range(_MOST_TRIES):
            theta = prior.sample(1).expand(design.observations, -1)
            runs = runner.run(theta, seed, f"data_{attempt}", context=design.context)
            if fitting["failed"]:
                runs = _repeated(runner, runs, seed, f"data_{attempt}")
            if not runs.failures:
                break
        else:
            raise InputError(
                f"In {_MOST_TRIES} tries no data set was free of failed runs: {runs.first_error}"
            )
    observed: Any
    if runs.uneven is None:
        shape = design.observations, *(runs.run_shape or [-1])
        observed = design.with_gaps(unmarked(runs.outputs).reshape(shape))
    elif design.gaps is None:
        observed = as_tables(runs)
    else:
        raise InputError("The runs are logs of any length, which can have no gaps. Leave out gaps.")
    fitting = fitting | design.arguments(simulator)
    with warnings.catch_warnings(action="ignore", category=CheckWarning):
        posterior = fit_posterior(simulator, prior, observed, seed=seed, progress=False, **fitting)
    with seeded(seed, "ranks"):
        draws, truth = posterior.sample(_DRAWS), runs.theta[0]
        # A discrete truth ties with many draws, and takes a random place among them.
        ties = (draws == truth.to(draws)).double().mean(0) * torch.rand(len(truth))
        return (draws < truth).double().mean(0) + ties, posterior.diagnostics
