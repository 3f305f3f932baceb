"""The model of a pooled fit, from the prior as the user states it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mtsinfer.data.measurement import Measurement
from mtsinfer.data.membership import Membership
from mtsinfer.errors import InputError
from mtsinfer.groups.model import Model
from mtsinfer.neural.noise import Sizes, with_sizes
from mtsinfer.priors import as_prior
from mtsinfer.priors.dependent import named_arguments
from mtsinfer.priors.hierarchy import Hierarchy, places_by_name, split_levels


def stated_levels(
    prior: Mapping[Any, Any],
    constraint: Any,
    periodic: Sequence[str],
    membership: Membership,
    noise: str | None,
    sizes: Sizes | None,
) -> tuple[Hierarchy, Measurement | None]:
    """``sizes`` are those to expect of the ``noise``."""
    entries, own = split_levels(prior, constraint)
    if noise is None or sizes is None:
        shared, measurement = as_prior(entries, None, constraint), None
    elif "noise" in own:
        raise InputError(
            'With noise=, all groups share the size "noise". To give each its own, add the noise inside the '
            "simulator, and leave out noise=."
        )
    else:
        shared, measurement = with_sizes(noise, entries, None, constraint, sizes)
    hierarchy = Hierarchy(shared, own, membership.columns, membership.constants)
    hierarchy.make_periodic(periodic)
    return hierarchy, measurement


def model_for(simulator: Any, keys: Sequence[str], hierarchy: Hierarchy, noise: Measurement | None) -> Model:
    """The simulator gets the parameters that it names, or else all, in the order of the prior's ``keys``."""
    shared = hierarchy.shared.dim
    places = places_by_name([*hierarchy.shared.names, *hierarchy.names])
    sizes = list(range(shared - (noise.sizes if noise else 0), shared))
    function = simulator.forward if isinstance(simulator, torch.nn.Module) else simulator
    names = list(getattr(simulator, "parameter_names", None) or ())
    if unknown := [name for name in names if name not in places]:
        raise InputError(
            f"The simulator takes {unknown[0]!r}, which the prior lacks. Give it a distribution."
        )
    names = names or named_arguments(function, places)[0] or list(keys)
    taken = [place for name in names for place in torch.tensor(places[name]).view(-1).tolist()]
    if max(taken) < shared:
        raise InputError(
            f"The simulator takes none of the per_group parameters ({', '.join(hierarchy.names)}), so the "
            "groups cannot differ. Name its arguments after them."
        )
    return Model(hierarchy, [place for place in taken if place not in sizes] + sizes, noise)
