"""Further rows for a pooled fit: the chains run again on all the data, with the likelihood as it is."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mtsinfer.data.dataset import Dataset
from mtsinfer.data.measurement import Measurement
from mtsinfer.data.membership import Membership
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.errors import CheckWarning, InputError, whole_number
from mtsinfer.groups.checks import named
from mtsinfer.groups.conclusion import pooled_posterior
from mtsinfer.groups.joint import Joint, Points
from mtsinfer.groups.keeping import restored_likelihood
from mtsinfer.groups.likelihood import GroupLikelihood
from mtsinfer.groups.posterior import GroupedPosterior
from mtsinfer.groups.sampling import Sampler, needed_draws
from mtsinfer.neural.coding.stand_ins import shown
from mtsinfer.neural.rounds import function_name
from mtsinfer.readers.grouped import GroupedObservations
from mtsinfer.readers.options import Reading
from mtsinfer.running.blanks import marked
from mtsinfer.seeding import seeded

_STARTING_DRAWS = 200
# New groups start at the groups' distribution, so the chains come down from this power of the likelihood.
_STARTING_POWER = 0.1
# As a share of its range in training: a context may lie this far beyond.
_BEYOND = 0.1
# A group is not covered where more than this share of its draws lies beyond all runs.
_STRAYS = 0.1
# These checks judged the likelihood, or the earlier data, and stay as they were.
_INHERITED = ("misspecification", "likelihood_fit", "noise", "failures", "blanks")


def with_rows(
    earlier: GroupedPosterior,
    observed: Any,
    prior: Any,
    seed: int,
    *,
    context: Any = None,
    missing: str | None = None,
    summary: Callable[..., Any] | None = None,
    constraint: Any = None,
    **reading: Any,
) -> GroupedPosterior:
    seed = whole_number(seed, "seed")
    settings = earlier.record.settings
    if earlier._kept is None:
        raise InputError("This fit's kind of likelihood cannot be kept. Fit again with all the rows.")
    if settings.get("summary") != (summary and function_name(summary)):
        raise InputError(f"The fit's summary was {settings.get('summary')}. Give the same as summary=.")
    model = earlier._stated(prior, constraint)
    missing = settings.get("missing", missing)
    new, joining = _read(earlier, observed, summary, context, missing, Reading(**reading))
    data, membership = _joined(earlier, new, joining)
    first = len(earlier.record.observed)
    # The stored networks know the gaps of the first fit's observations, which come first.
    versions, network, reach = restored_likelihood(earlier._kept, _alike(data, membership, first))
    data = data._replace(values=shown(data.values, network.form.stand_ins), stand_ins=network.form.stand_ins)
    joint = Joint(model, GroupLikelihood(versions.pool, network, data, membership))
    record = dataclasses.replace(
        earlier.record,
        observed=torch.cat([earlier.record.observed, new.values.where(new.values.isfinite(), torch.nan)]),
        context=data.context,
        notes=tuple(dict.fromkeys([*earlier.record.notes, *new.notes])),
        diagnostics=Diagnostics(check for check in earlier.diagnostics.values() if check.name in _INHERITED),
    )
    with seeded(seed, "further rows"), torch.inference_mode(False):
        sampler = Sampler(joint, _start(earlier, joint), _STARTING_POWER, lambda: None)
        sampler.cool(1.0)
        sample = sampler.sample(needed_draws(settings.get("precision")), settings["options"]["effort"])
        posterior = pooled_posterior(joint, versions, sample, record, earlier._fitted.source)[0]
    posterior._kept = earlier._kept
    record.diagnostics = Diagnostics([*record.diagnostics.values(), _check_coverage(posterior, joint, reach)])
    for check in record.diagnostics.values():
        if not check.ok:
            warnings.warn(f"The check {check.name} failed. {check.advice}", CheckWarning, stacklevel=3)
    return posterior


def _read(
    earlier: GroupedPosterior,
    observed: Any,
    summary: Any,
    context: Any,
    missing: str | None,
    reading: Reading,
) -> tuple[Dataset, Membership]:
    record = earlier.record
    source = earlier._fitted.source
    membership = earlier._fitted.membership
    if context is None and record.context is not None:
        context = [
            name
            for name in source.context_columns
            if name in source.context_names or name not in membership.columns
        ]
        context = context or None
        if context is None:
            raise InputError("The fit had a context of its own. Give that of the new rows as context=.")
    names = source.output_names or ([] if source.whole_groups or summary else record.output_names)
    stand_in = dataclasses.replace(
        source, output_names=names, context_names=source.context_names or list(record.context_names)
    )
    wanted = dict.fromkeys(membership.columns, earlier._fitted.names[0])
    given = GroupedObservations(observed, membership.by, wanted, stand_in, summary, context, missing, reading)
    if record.context is not None and source.context_by_step:
        given.lengthen(record.context.shape[1])
    new = given.shaped(*source.run_form)
    widths = [0 if each is None else each.shape[1] for each in (record.context, new.context)]
    if widths[0] != widths[1]:
        raise InputError(
            f"The fit knows {widths[0]} columns of context, and the new rows have {widths[1]}. Give the same."
        )
    return new, given.membership


def _joined(earlier: GroupedPosterior, new: Dataset, joining: Membership) -> tuple[Dataset, Membership]:
    record = earlier.record
    known = earlier._fitted.membership
    places = {label: place for place, label in enumerate(dict.fromkeys([*known.labels, *joining.labels]))}
    groups = torch.tensor([places[label] for label in joining.labels])
    again = groups < len(known.labels)
    if again.any() and earlier._fitted.source.whole_groups:
        raise InputError(
            f"The fit has the whole series of {named(known, groups[again].tolist())} already, and cannot "
            "lengthen it. Fit again with all the rows."
        )
    if (changed := (joining.constants[again] != known.constants[groups[again]]).any(1)).any():
        raise InputError(
            f"The new rows give {named(known, groups[again][changed].tolist())} another "
            f"{' or '.join(known.columns)} than before. Correct them, or use a new label."
        )
    membership = known._replace(
        labels=list(places),
        owners=torch.cat([known.owners, groups[joining.owners]]),
        constants=torch.cat([known.constants, joining.constants[~again]]),
    )
    blanks = record.settings.get("missing") == "outcome"
    data = new._replace(
        values=torch.cat([marked(record.observed) if blanks else record.observed, new.values]),
        context=None
        if record.context is None or new.context is None
        else torch.cat([record.context, new.context]),
        noise=Measurement(*record.noise) if record.noise else None,
        unrecorded=record.settings.get("failed") == "unrecorded",
    )
    if data.noise:
        data.noise.require_possible(data.values)
    return data, membership


def _alike(data: Dataset, membership: Membership, first: int) -> Tensor:
    """For each observation, one of the ``first`` with the same gaps. An emulator takes any gaps."""
    kinds = data.values.isnan().unique(dim=0, return_inverse=True)[1]
    places = torch.arange(len(kinds))
    earliest = torch.full_like(places, len(kinds)).scatter_reduce(0, kinds, places, "amin")[kinds]
    if (unknown := earliest >= first).any() and not data.noise:
        raise InputError(
            f"The rows of {named(membership, membership.owners[unknown].unique().tolist())} have gaps, or a "
            "length, that none had in the fit, so its likelihood does not know them. Fit again with all rows."
        )
    return earliest


def _start(earlier: GroupedPosterior, joint: Joint) -> Points:
    fitted = earlier._fitted
    hierarchy = joint.model.hierarchy
    shared = fitted.shared[:_STARTING_DRAWS]
    own = joint.own_draws(shared)
    known = fitted.own[:_STARTING_DRAWS].double()
    own[:, : known.shape[1]] = hierarchy.support.scatter(known.flatten(0, 1)).view_as(known)
    return Points(hierarchy.shared.support.scatter(shared), own)


def _check_coverage(posterior: GroupedPosterior, joint: Joint, reach: Tensor) -> Check:
    """Whether the runs that taught the likelihood lay around every group's parameters and context."""
    fitted = posterior._fitted
    membership = fitted.membership
    inputs = joint.model.inputs(fitted.shared[:_STARTING_DRAWS, None], fitted.own[:_STARTING_DRAWS].double())
    # The simulator never saw the noise's sizes, so a run serves for all of them.
    simulated = inputs[..., : inputs.shape[-1] - (joint.model.noise.sizes if joint.model.noise else 0)]
    low, high = reach[:, : simulated.shape[-1]]
    shares = ((simulated < low) | (simulated > high)).any(-1).double().mean(0)
    if (context := joint.likelihood.data.context) is not None:
        low, high = reach[:, inputs.shape[-1] :]
        room = _BEYOND * (high - low)
        beyond = ((context < low - room) | (context > high + room)).any(1)
        shares = shares.maximum((membership.totals(beyond.double()) > 0).double())
    measure = "largest share of a group's draws beyond the runs"
    value = float(shares.max())
    if value <= _STRAYS:
        return Check("coverage", measure, value, "pass", "The fit's runs cover the further rows too.")
    advice = (
        f"No run was like {named(membership, (shares > _STRAYS).nonzero()[:, 0].tolist())} in its parameters "
        "or its context, so the likelihood is a guess there. Fit again with all the rows."
    )
    return Check("coverage", measure, value, "fail", advice)
