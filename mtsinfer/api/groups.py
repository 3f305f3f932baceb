"""``fit_posterior`` with ``by=``: pooled groups, and groups that each get a posterior of their own."""

import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from mtsinfer.api.likelihood import BUDGET, fit_likelihood
from mtsinfer.errors import CheckWarning, InputError, number_above
from mtsinfer.fitting.job import Job
from mtsinfer.groups.robust import RobustGroupedRounds
from mtsinfer.groups.rounds import GroupedRounds
from mtsinfer.groups.separate import SeparatePosteriors, all_conditions, answer_each, for_group, read_parts
from mtsinfer.groups.stating import model_for, stated_levels
from mtsinfer.neural.noise import expect_sizes, usual_sizes
from mtsinfer.neural.plan import LEAST_BUDGET
from mtsinfer.priors.hierarchy import columns_in
from mtsinfer.readers.given import Observations
from mtsinfer.readers.grouped import GroupedObservations
from mtsinfer.readers.options import OPTIONS, Reading
from mtsinfer.report.subjects import write_subjects
from mtsinfer.results.posterior import Posterior

# The arguments of ``fit_posterior`` that learning a likelihood takes as they are.
_FOR_LEARNING = (
    *("seed", "options", "batched", "summary", "workers", "executor", "output_dir", "resume", "trainer"),
    *("progress", "constraint", "noise", "periodic"),
)


def read_pooled(call: Mapping[str, Any], reading: Reading) -> Observations:
    """``call`` holds all the arguments of ``fit_posterior``, whose prior has ``per_group`` entries."""
    if call["by"] is None:
        raise InputError(
            "The prior has per_group entries, but nothing says whose each row of the data is. Name the "
            'column of the groups, as in by="patient".'
        )
    return GroupedObservations(
        call["observed"],
        call["by"],
        columns_in(call["prior"]),
        call["simulator"],
        call["summary"],
        call["context"],
        call["missing"],
        reading,
    )


def fit_pooled(
    job: Job, prior: Mapping[Any, Any], noise: str | None, constraint: Any, robust: bool, **refused: Any
) -> Any:
    """The ``job`` has ``GroupedObservations``. ``refused`` are arguments that a pooled fit cannot take."""
    if job.method != "neural":
        raise InputError('per_group needs method="neural". Choose that method.')
    for name in (name for name, value in refused.items() if value):
        raise InputError(f"A prior with per_group entries takes no {name}=. Remove it.")
    given = cast(GroupedObservations, job.observations)
    sizes = None if noise is None else usual_sizes(noise, given)
    hierarchy, measurement = stated_levels(prior, constraint, job.periodic, given.membership, noise, sizes)
    if measurement is not None:
        expect_sizes(measurement, given)
    return (RobustGroupedRounds if robust else GroupedRounds)(
        job, model_for(job.simulator, [str(key) for key in prior], hierarchy, measurement)
    ).fit()


def fit_separately(fit: Callable[..., Posterior], call: Mapping[str, Any]) -> SeparatePosteriors:
    """``call`` holds all the arguments of ``fit``, which is ``fit_posterior``."""
    for name, wrong in {
        "method": call["method"] != "neural",
        "time_limit": call["time_limit"],
    }.items():
        if wrong:
            raise InputError(
                f"by= answers from one learned likelihood, and takes no {name}. Remove one of them."
            )
    if call["precision"] is not None:
        number_above(call["precision"], "precision", 0)
    reading = Reading(*(call[option] for option in OPTIONS))
    likelihood = call["likelihood"]
    stand_in = call["simulator"] if likelihood is None else likelihood._layout
    parts, given = read_parts(
        call["observed"], call["by"], stand_in, call["summary"], call["context"], call["missing"], reading
    )
    asking = {name: call[name] for name in ("context", "missing", "failed", "summary", "seed")}
    left = call["budget"]
    refining = call["precision"] is not None or call["robust"]
    if likelihood is None:
        # Half of a budget is kept where some groups may need runs of their own.
        budget = min(max(left // 2, LEAST_BUDGET), BUDGET) if refining and left is not None else left
        likelihood = fit_likelihood(
            call["simulator"],
            call["prior"],
            budget=budget,
            context=all_conditions(given),
            missing="outcome" if call["missing"] == "outcome" else None,
            **{name: call[name] for name in _FOR_LEARNING},
            **_beside_data(reading),
        )
        left = left and left - len(likelihood._runs)
    else:
        asking |= {"prior": call["prior"], "constraint": call["constraint"], **_beside_data(reading)}
    with warnings.catch_warnings():
        if call["robust"]:
            # Such a group is about to be fitted again.
            warnings.filterwarnings("ignore", ".*The check misspecification failed", CheckWarning)
        posteriors = answer_each(parts, lambda part: likelihood.posterior(part, **asking), call["progress"])
    if refining:
        _refine(fit, {**call, **_beside_data(reading), "likelihood": likelihood}, parts, posteriors, left)
    found = SeparatePosteriors(posteriors, call["by"])
    if call["output_dir"] is not None:
        write_subjects(found, found.by, Path(call["output_dir"]).expanduser())
    return found


def _refine(
    fit: Callable[..., Posterior],
    call: Mapping[str, Any],
    parts: Mapping[str, Any],
    posteriors: dict[str, Posterior],
    left: int | None,
) -> None:
    """Fit each group that needs it again with further runs, of ``left`` in all."""
    rough = [label for label, posterior in posteriors.items() if _needs_runs(posterior, call)]
    for place, label in enumerate(rough):
        budget = None if left is None else left // (len(rough) - place)
        if budget is not None and budget < LEAST_BUDGET:
            raise InputError(
                f"The budget leaves too few runs for the {len(rough):,} groups that need their own. "
                "Raise it, or leave it out."
            )
        folder = call["output_dir"] and Path(call["output_dir"], "refined", str(list(parts).index(label) + 1))
        own = {"observed": parts[label], "by": None, "noise": None, "budget": budget, "output_dir": folder}
        posteriors[label] = for_group(label, lambda own=own: fit(**{**call, **own}))
        left = left and left - posteriors[label].record.simulations


def _needs_runs(posterior: Posterior, call: Mapping[str, Any]) -> bool:
    """Whether it misses the precision, or the fit is robust and the model does not fit this group."""
    if call["robust"] and not posterior.diagnostics["misspecification"].ok:
        return True
    table = posterior.summary()
    return call["precision"] is not None and (table["mc_error"] > call["precision"] * table["sd"]).any()


def _beside_data(reading: Reading) -> dict[str, Any]:
    """The options for the call's other tables, once the data have been read."""
    given = {option: getattr(reading, option) for option in OPTIONS}
    spent = [option for option in ("columns", "sheet", "unit") if not isinstance(given[option], Mapping)]
    kept = {
        option: {key: own for key, own in value.items() if key != "observed"}
        for option, value in given.items()
        if isinstance(value, Mapping)
    }
    return given | dict.fromkeys(spent) | kept
