"""Posteriors from a learned likelihood: of one data set, or of each subject or site that a column names."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from omegaconf import DictConfig
from tqdm.auto import tqdm

from mtsinfer.cli import build
from mtsinfer.cli.jobs.likelihood import learn
from mtsinfer.cli.messages import describe
from mtsinfer.errors import InputError
from mtsinfer.readers.conditions import column_names
from mtsinfer.readers.given import Observations
from mtsinfer.readers.groups import split_by
from mtsinfer.readers.options import Reading
from mtsinfer.report.folder import write_results
from mtsinfer.report.subjects import describe_subjects, write_subjects
from mtsinfer.results.posterior import Posterior


def answer(config: DictConfig, folder: Path) -> str:
    likelihood = build.likelihood(config)
    simulator = build.simulator(config) if config.get("simulator") else None
    posterior = _asking(config, likelihood, build.reading(config))(build.observed(config, simulator))
    write_results(posterior, folder)
    return describe(posterior)


def answer_each(config: DictConfig, folder: Path) -> str:
    for key in ("precision", "time_limit", "robust"):
        if config.get(key) not in (None, False):
            raise InputError(
                f"by= answers from one learned likelihood, and takes no {key}. Remove one of them."
            )
    if not isinstance(config.observed, str):
        raise InputError("by= names a column of a file. Add observed=FILE.")
    likelihood, context = build.likelihood(config), build.conditions(config)
    if context is not None and not column_names(context):
        raise InputError(
            "With by=, the context is in the data file too. Name its columns, as in context=[dose]."
        )
    model = likelihood._layout if likelihood else build.simulator(config) if config.get("simulator") else None
    names = list(getattr(model, "output_names", None) or [])
    reading = Reading(**build.reading(config))
    parts = split_by(
        Path(config.observed).expanduser(), str(config.by), names + column_names(context), reading
    )
    # Every subject's rows are read before any long work.
    given = [
        _for(name, Observations, part, model, build.summary(config), context, config.missing)
        for name, part in parts.items()
    ]
    if likelihood is None:
        likelihood = learn(config, folder, context if config.table else _all_conditions(given))
    ask = _asking(config, likelihood, build.reading_beside_data(config) | {"unit": None})
    posteriors = {
        name: _for(name, ask, part)
        for name, part in tqdm(parts.items(), unit=" posteriors", leave=False, disable=None)
    }
    write_subjects(posteriors, str(config.by), folder)
    notes = "\n".join([*likelihood._layout.notes * (config.likelihood is None), *_shared_notes(posteriors)])
    return f"{notes}\n\n{describe_subjects(posteriors, str(config.by))}".lstrip()


def _shared_notes(posteriors: dict[str, Posterior]) -> list[str]:
    """What was said of the whole file. The report has each subject's own notes too."""
    first, *others = (each.record.notes for each in posteriors.values())
    return [note for note in first if all(note in notes for notes in others)]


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


def _all_conditions(given: list[Observations]) -> Any:
    """The rows of context that the likelihood must know."""
    rows = [each.context for each in given if each.context is not None]
    if len({each.shape[1] for each in rows}) > 1:
        raise InputError(
            "The subjects' series differ in length. Add rows with the subject and empty cells, "
            "and add missing=ignore."
        )
    if given[0].context_names:
        return pd.DataFrame(torch.cat(rows).numpy(), columns=given[0].context_names)
    # Each condition has a row of steps for each subject.
    names = given[0].condition_names
    return {name: torch.cat(rows)[:, place :: len(names)] for place, name in enumerate(names)} or None


def _for(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        raise InputError(f"For {name!r}: {error}") from error
