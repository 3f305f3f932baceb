"""Posteriors from a learned likelihood: of one data set, or of each subject or site that a column names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from mtsinfer.cli import build
from mtsinfer.cli.jobs.likelihood import learn
from mtsinfer.cli.messages import describe
from mtsinfer.errors import InputError
from mtsinfer.groups import separate
from mtsinfer.readers.options import Reading
from mtsinfer.report.folder import write_results
from mtsinfer.report.subjects import write_subjects
from mtsinfer.results.posterior import Posterior


def answer(config: DictConfig, folder: Path) -> str:
    likelihood = build.likelihood(config)
    simulator = build.simulator(config) if config.get("simulator") else None
    posterior = _asking(config, likelihood, build.reading(config))(build.observed(config, simulator))
    write_results(posterior, folder)
    return describe(posterior)


def answer_each(config: DictConfig, folder: Path) -> str:
    """From a saved likelihood, or one that is learned from a table of runs."""
    for key in ("precision", "time_limit", "robust"):
        if config.get(key) not in (None, False):
            raise InputError(
                f"by= answers from one learned likelihood, and takes no {key}. Remove one of them."
            )
    likelihood, context = build.likelihood(config), build.conditions(config)
    model = likelihood._layout if likelihood else build.simulator(config) if config.get("simulator") else None
    source = Path(config.observed).expanduser()
    reading = Reading(**build.reading(config))
    parts = separate.read_parts(
        source, str(config.by), model, build.summary(config), context, config.missing, reading
    )[0]
    likelihood = likelihood or learn(config, folder, context)
    ask = _asking(config, likelihood, build.reading_beside_data(config) | {"unit": None})
    posteriors = separate.SeparatePosteriors(separate.answer_each(parts, ask), str(config.by))
    write_subjects(posteriors, posteriors.by, folder)
    return "\n".join([*likelihood._layout.notes * (config.likelihood is None), repr(posteriors)])


def _asking(config: DictConfig, likelihood: Any, reading: dict[str, Any]) -> Callable[[Any], Posterior]:
    own = config.likelihood is not None and config.get("prior")
    arguments = {
        "prior": build.prior(config) if own else None,
        "constraint": build.constraint(config) if config.likelihood is not None else None,
        "context": build.conditions(config),
        "summary": build.summary(config),
        **reading,
    }
    return lambda observed: likelihood.posterior(
        observed, missing=config.missing, failed=config.get("failed"), seed=config.seed, **arguments
    )
