"""Learns a likelihood over the whole prior."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtsinfer.api.likelihood import fit_likelihood
from mtsinfer.cli import build
from mtsinfer.cli.usage import refuse_unknown_settings
from mtsinfer.errors import InputError
from mtsinfer.neural.learned import LearnedLikelihood
from mtsinfer.report.folder import write_summary


def run(config: DictConfig, folder: Path) -> str:
    refuse_unknown_settings(config, "context")
    likelihood = learn(config, folder, build.conditions(config))
    write_summary(folder, {"kind": "likelihood", "names": likelihood.names})
    return f"{likelihood}\nTo use it, add: likelihood={folder / 'likelihood.safetensors'}"


def learn(config: DictConfig, folder: Path, context: Any) -> LearnedLikelihood:
    method, options = build.method(config)
    if method != "neural":
        raise InputError(
            f"A likelihood is learned by method=neural, and not by method={method}. Remove that."
        )
    simulates = config.table is None
    source = build.simulator(config) if simulates else Path(str(config.table)).expanduser()
    # An experiment's file may also say how to read data that only another job uses.
    has_data = simulates or config.by is not None
    reading = build.reading_beside_data(config) if has_data else {}
    with build.executor(config) as executor:
        return fit_likelihood(
            source,
            build.prior(config),
            budget=config.budget if simulates else None,
            seed=config.seed,
            options=options,
            executor=executor,
            output_dir=folder,
            resume=config.resume,
            trainer=build.trainer(config, folder),
            context=context,
            noise=config.noise,
            missing="outcome" if config.get("missing") == "outcome" else None,
            **build.running(config) | reading,
        )
