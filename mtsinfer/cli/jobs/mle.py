"""Finds a maximum likelihood estimate."""

from pathlib import Path

from omegaconf import DictConfig

from mtsinfer.api.mle import fit_mle
from mtsinfer.cli import build
from mtsinfer.cli.messages import describe
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.errors import InputError


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "bounds", "context")
    model, bounds = build.simulator(config), build.setting(config, "bounds")
    if not bounds:
        raise InputError("There are no bounds. Give each parameter its own, as in 'bounds.rate=[0,5]'.")
    method, options = build.method(config)
    with build.executor(config) as executor:
        estimate = fit_mle(
            model,
            build.observed(config, model),
            bounds,
            budget=config.budget,
            seed=config.seed,
            method=method,
            options=options,
            context=build.setting(config, "context"),
            output_dir=folder,
            resume=config.resume,
            trainer=build.trainer(config, folder),
            executor=executor,
            missing=config.missing,
            failed=config.get("failed"),
            noise=config.noise,
            **build.running(config),
        )
    return describe(estimate)
