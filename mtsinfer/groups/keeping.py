"""The likelihood of a pooled fit as plain numbers, so that further rows need no further simulations."""

import dataclasses
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.groups.errors import Versions
from mtsinfer.neural import learned
from mtsinfer.neural.likelihoods.smooth.candidate import SmoothLikelihood
from mtsinfer.neural.likelihoods.smooth.counts import CountLaw
from mtsinfer.neural.likelihoods.smooth.normal import CorrelatedLaw, NormalLaw
from mtsinfer.neural.likelihoods.smooth.tails import Tails
from mtsinfer.neural.lineup import NETWORKS
from mtsinfer.neural.pool import Pool
from mtsinfer.neural.state import Runs
from mtsinfer.seeding import seeded

_SMOOTH = "smooth"
_KINDS = {model: kind for kind, model in NETWORKS.items()} | {SmoothLikelihood: _SMOOTH}
_CLASSES = (*learned._STORED, CountLaw, NormalLaw, CorrelatedLaw, Tails)


class Restored(NamedTuple):
    """Attributes:
    reach: ``(2, p + c)``, the least and the largest parameters and context that it was trained on.
    """

    versions: Versions
    network: Any
    reach: Tensor


def kept_likelihood(versions: Versions, network: Any, trained: Runs) -> storage.Stored | None:
    """None where a model that it needs has no stored form."""
    models = [
        network,
        *versions.pool.members,
        *versions.replicas,
        *versions.earlier.members,
        versions.densest,
    ]
    distinct = list({id(model): model for model in models}.values())
    if trained.events is not None or any(type(model) not in _KINDS for model in distinct):
        return None
    places = {id(model): place for place, model in enumerate(distinct)}
    inputs = trained.theta if trained.context is None else torch.cat([trained.theta, trained.context], 1)
    parts = {
        "models": [[_KINDS[type(model)], model.form, model.fitted()] for model in distinct],
        "members": [places[id(model)] for model in versions.pool.members],
        "weights": versions.pool.weights,
        "replicas": [places[id(model)] for model in versions.replicas],
        "earlier": [places[id(model)] for model in versions.earlier.members],
        "densest": places[id(versions.densest)],
        "unseen_variance": versions.unseen_variance,
        "reach": torch.stack(inputs.aminmax(dim=0)),
    }
    tensors: dict[str, Tensor] = {}
    fields = {"parts": storage.flattened(parts, tensors)}
    tensors = {name: value.detach().cpu() for name, value in tensors.items()}
    return storage.Stored(learned.KIND, learned.VERSION, tensors, fields)


def restored_likelihood(kept: storage.Stored, like: Tensor) -> Restored:
    """For data in which each observation has the gaps of the earlier observation that ``like`` gives."""
    parts = storage.rebuilt(kept.fields["parts"], kept.tensors, _CLASSES)
    models = []
    for kind, form, fitted in parts["models"]:
        form = dataclasses.replace(form, seen=form.seen[like] if len(form.seen) > 1 else form.seen)
        if kind == _SMOOTH:
            models.append(SmoothLikelihood.restored(form, fitted))
            continue
        with seeded(0):
            models.append(NETWORKS[kind](MixtureFlow, form).restored(fitted).requires_grad_(False))
    pool, earlier = (
        Pool([models[place] for place in parts[key]], parts["weights"]) for key in ("members", "earlier")
    )
    replicas = [models[place] for place in parts["replicas"]]
    versions = Versions(pool, replicas, earlier, models[parts["densest"]], parts["unseen_variance"])
    return Restored(versions, models[0], parts["reach"])
