"""Simulation-based calibration (Talts et al., 2018): refit data sets whose true parameters are known."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mtsinfer.api.posterior import METHODS, fit_posterior
from mtsinfer.diagnostics.verdicts import Diagnostics
from mtsinfer.errors import CheckWarning, InputError, whole_number
from mtsinfer.options import configure
from mtsinfer.priors import Prior, as_prior
from mtsinfer.results.sbc import Sbc
from mtsinfer.running.executors import map_in_order, open_executor
from mtsinfer.running.runner import Runner
from mtsinfer.seeding import derive_seed, seeded

_DRAWS = 4000
_MOST_TRIES = 200


def run_sbc(
    simulator: Callable[..., Any],
    prior: Any,
    *,
    fits: int = 100,
    observations: int = 1,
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
) -> Sbc:
    """Draw ``fits`` true values from the prior, simulate a data set from each, fit it, and rank the truth.

    ``observations`` is the size of a data set and ``budget`` that of one fit. ``workers`` and ``executor``
    run whole fits side by side. The other arguments are those of ``fit_posterior``.
    """
    configure(METHODS, method, options)
    prior = as_prior(prior, getattr(simulator, "parameter_names", None), constraint)
    observations, seed = whole_number(observations, "observations", 1), whole_number(seed, "seed")
    seeds = [derive_seed(seed, "sbc", index) for index in range(whole_number(fits, "fits", 5))]
    fitting = {"budget": budget, "method": method, "options": options, "batched": batched, "summary": summary}
    with open_executor(workers, executor) as pool:
        refits = map_in_order(partial(_refit, simulator, prior, observations, fitting), seeds, pool)
        hidden = None if progress is None else not progress
        ranks, diagnostics = zip(
            *tqdm(refits, total=len(seeds), unit=" fits", leave=False, disable=hidden), strict=True
        )
    return Sbc(prior.names, torch.stack(ranks), list(diagnostics))


def _refit(
    simulator: Callable[..., Any], prior: Prior, observations: int, fitting: dict[str, Any], seed: int
) -> tuple[Tensor, Diagnostics]:
    with (
        Runner(simulator, prior.dtype, fitting["batched"], parameter_names=prior.names) as runner,
        seeded(seed, "truth"),
    ):
        # Observed data are runs that succeeded, so a truth whose runs fail is drawn again.
        for attempt in range(_MOST_TRIES):
            runs = runner.run(prior.sample(1).expand(observations, -1), seed, f"data_{attempt}")
            if not runs.failures:
                break
        else:
            raise InputError(
                f"In {_MOST_TRIES} tries no data set was free of failed runs: {runs.first_error}"
            )
    observed = runs.outputs.reshape(observations, *(runs.run_shape or [-1]))
    with warnings.catch_warnings(action="ignore", category=CheckWarning):
        posterior = fit_posterior(simulator, prior, observed, seed=seed, progress=False, **fitting)
    with seeded(seed, "ranks"):
        draws, truth = posterior.sample(_DRAWS), runs.theta[0]
        # A discrete truth ties with many draws, and takes a random place among them.
        ties = (draws == truth.to(draws)).double().mean(0) * torch.rand(len(truth))
        return (draws < truth).double().mean(0) + ties, posterior.diagnostics
