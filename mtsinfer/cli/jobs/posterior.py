"""Fits a posterior."""

from pathlib import Path

from omegaconf import DictConfig

from mtsinfer.api.posterior import CEILING, fit_posterior
from mtsinfer.cli import build
from mtsinfer.cli.messages import describe
from mtsinfer.cli.subjects import answer, answer_each
from mtsinfer.cli.table import fit_table
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.errors import InputError
from mtsinfer.groups.posterior import GroupedPosterior
from mtsinfer.groups.separate import SeparatePosteriors
from mtsinfer.report.groups import describe_groups


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "context")
    table = isinstance(config.observed, str) or (
        config.likelihood is None and "_target_" in str(config.observed)
    )
    if config.by is not None and not table:
        raise InputError("by= names a column of a file. Add observed=FILE.")
    if config.by is not None and (config.likelihood is not None or config.table is not None):
        return answer_each(config, folder)
    if config.likelihood is not None and not (config.get("simulator") and config.budget):
        return answer(config, folder)
    if config.table is not None:
        return describe(fit_table(config, folder))
    simulator = build.simulator(config)
    prior, observed = build.prior(config), build.observed(config, simulator)
    method, options = build.method(config)
    running, trainer = build.running(config), build.trainer(config, folder)
    with build.executor(config) as executor:
        posterior = fit_posterior(
            simulator,
            prior,
            observed,
            # The default ceiling also bounds the memory, which a budget that was asked for does not.
            budget=None if config.get("precision") and config.budget == CEILING else config.budget,
            seed=config.seed,
            method=method,
            options=options,
            executor=executor,
            output_dir=folder,
            resume=config.resume,
            trainer=trainer,
            context=build.conditions(config),
            missing=config.get("missing"),
            failed=config.get("failed"),
            noise=config.noise,
            likelihood=build.likelihood(config),
            time_limit=config.time_limit,
            precision=config.get("precision"),
            robust=config.get("robust", False),
            by=None if config.by is None else str(config.by),
            **running,
        )
    if isinstance(posterior, SeparatePosteriors):
        return repr(posterior)
    if isinstance(posterior, GroupedPosterior):
        return f"{describe_groups(posterior)}\n\n{describe(posterior)}"
    return describe(posterior)
