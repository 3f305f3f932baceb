"""What a pooled fit knows of its groups, as plain numbers."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mtsinfer.data.membership import Membership
from mtsinfer.neural.noise import Sizes
from mtsinfer.priors.support import Support


@dataclass(frozen=True)
class Source:
    """How the table was read. It stands for the simulator in reading further rows.

    Attributes:
        context_columns: the table's columns that ``context=`` named.
        run_form: a run's width, its shape and its outputs' names.
        whole_groups: whether a run makes all the rows of a group.
        sizes: those of the noise that the data led the prior to expect.
    """

    output_names: list[str]
    context_names: list[str]
    context_by_step: bool
    categories: dict[str, list[str]]
    context_columns: list[str]
    run_form: list[Any]
    whole_groups: bool
    sizes: Sizes | None


@dataclass(frozen=True)
class Fitted:
    """Attributes:
    names, support: those of a group's own parameters.
    taken: the places of a run's parameters among the shared ones and then the own.
    shared, own: ``(n, D)`` and ``(n, G, q)``, draws that belong together.
    newcomers: draws of a new group's parameters for the ``shared`` ones in turn, if they need no constants.
    errors: ``(G, q)``, the standard errors of the groups' means.
    effective: ``(G,)``, how many independent draws each group's are worth.
    unfitted: marks the groups that the check ``groups`` names.
    bands: ``(3, N, k)``, the 5%, 50% and 95% quantiles of the data as the fit draws them anew.
    fingerprint: that of the prior.
    """

    membership: Membership
    names: list[str]
    support: Support
    taken: list[int]
    shared: Tensor
    own: Tensor
    newcomers: Tensor | None
    errors: Tensor
    effective: Tensor
    unfitted: Tensor
    bands: Tensor
    fingerprint: str
    source: Source
