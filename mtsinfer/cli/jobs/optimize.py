"""Minimizes a simulated cost, over a posterior that is loaded or fitted first."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtsinfer.api.loading import load
from mtsinfer.cli import build, deciding
from mtsinfer.cli.messages import describe
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.decisions import Levels, optimize
from mtsinfer.errors import InputError

_PASSED_ON = ("bounds", "simplex", "integer", "limits", "alternatives", "start", "confidence")


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "cost", "posterior", "fit_budget", "levels", *_PASSED_ON)
    cost = deciding.function(build.setting(config, "cost"), "cost")
    levels = build.setting(config, "levels")
    if isinstance(levels, dict):
        levels = deciding.call(Levels, levels, "levels")
    arguments = {**deciding.arguments(config, *_PASSED_ON), "levels": levels, "batched": config.batched}
    _rehearse(arguments)
    with build.executor(config) as executor:
        posterior = _posterior(config, folder, executor)
        place = {"output_dir": folder, "resume": config.resume}
        decision = optimize(cost, posterior=posterior, executor=executor, **place, **arguments)
    return repr(decision) if posterior is None else f"{describe(posterior)}\n\n{decision!r}"


class _Accepted(BaseException):
    """No Exception, which would only count as a failed run."""


def _rehearse(arguments: dict[str, Any]) -> None:
    """Go as far as the cost's first run, so that a mistake is refused before a long fit."""

    def stop(x: Any, level: int = 0) -> None:
        raise _Accepted

    with suppress(_Accepted):
        optimize(stop, progress=False, **{**arguments, "workers": 1})


def _posterior(config: DictConfig, folder: Path, executor: Any) -> Any:
    if config.get("posterior") is not None:
        return load(str(config.posterior))
    if not config.get("prior"):
        return None
    if config.get("fit_budget") is None:
        raise InputError("Add posterior=FILE, or fit_budget=N to fit one first.")
    from mtsinfer.api.posterior import fit_posterior

    simulator = build.simulator(config)
    return fit_posterior(
        simulator,
        build.prior(config),
        build.observed(config, simulator),
        budget=config.fit_budget,
        seed=config.seed,
        executor=executor,
        output_dir=folder / "fit",
        resume=config.resume,
        trainer=build.trainer(config, folder / "fit"),
        missing=config.get("missing"),
        failed=config.get("failed"),
        **build.running(config),
    )
