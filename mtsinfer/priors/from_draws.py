"""A smooth density from a table of draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.flows.mixture import Mixture, best_mixture
from mtsinfer.priors.blocks import Block
from mtsinfer.priors.support import Levels, Support, support_of
from mtsinfer.seeding import seeded

_LEAST_DRAWS, _MOST_DRAWS = 100, 50_000
# A column of floats is a linear function of the others where they leave less than this share of it open.
_DETERMINED = 1e-9


def table_block(table: Any, label: str) -> Block:
    """``table`` is a DataFrame or an array with a row for each draw."""
    columns = getattr(table, "columns", ())
    labels = {
        place: [str(label) for label in kind.categories]
        for place, kind in enumerate(table.dtypes if len(columns) else ())
        if str(kind) == "category" and kind.categories.inferred_type == "string"
    }
    table = table.copy() if labels else table
    for place in labels:
        table.isetitem(place, table.iloc[:, place].cat.codes.where(table.iloc[:, place].notna()))
    try:
        values = table.detach().cpu() if isinstance(table, Tensor) else table
        draws = torch.tensor(np.asarray(values, dtype=float).copy())
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} is a table with more than numbers in it: {error}") from None
    if draws.ndim not in (1, 2) or len(draws) < _LEAST_DRAWS:
        raise InputError(
            f"{label} is an array of shape {tuple(draws.shape)}. Give a distribution, or a table with a row "
            f"for each of at least {_LEAST_DRAWS} draws."
        )
    draws = draws.reshape(len(draws), -1)
    if not draws.isfinite().all():
        raise InputError(f"{label} has draws that are missing or infinite. Drop those rows.")
    names = [str(name) for name in columns] if any(isinstance(name, str) for name in columns) else []
    varying = draws[:, draws.amin(0) < draws.amax(0)]
    if varying.shape[1] > 1 and torch.linalg.eigvalsh(varying.T.corrcoef())[0] < _DETERMINED:
        raise InputError(
            f"{label} has a column that the others determine. Drop it, and compute it in the simulator."
        )
    support = support_shown_by(draws)
    named = {
        place: Levels(draws[:, place].unique().tolist(), own)
        for place, own in labels.items()
        if place in support.discrete
    }
    return draws_block(draws, dataclasses.replace(support, discrete={**support.discrete, **named}), names)


def draws_block(draws: Tensor, support: Support, names: Sequence[str] = ()) -> Block:
    if not support.free_dim:
        return Block(support, lambda count: draws[:1].repeat(count, 1), lambda theta: 0 * theta[:, 0], False)
    with seeded(0, "draws"):
        free = support.scatter(draws[torch.randperm(len(draws))[:_MOST_DRAWS]])
        return mixture_block(best_mixture(free, torch.ones_like(free[:, 0])), support, names)


def mixture_block(mixture: Mixture, support: Support, names: Sequence[str] = ()) -> Block:
    """``mixture`` is a density in the unconstrained coordinates."""
    return Block(
        support,
        lambda count: support.constrain(mixture.sample(count))[0],
        lambda theta: support.log_density(mixture.log_prob, theta),
        False,
        names=tuple(names),
    )


def support_shown_by(draws: Tensor) -> Support:
    """Constants stay constant, whole numbers stay in their range, and signs and shares stay what they are."""
    low, high = draws.aminmax(dim=0)
    whole = (draws == draws.round()).all(0)
    share = (low > 0) & (high < 1)
    lower = torch.where(low > 0, 0.0, -torch.inf).double()
    upper = torch.where(share, 1.0, torch.where(high < 0, 0.0, torch.inf)).double()
    known = whole | (low == high)
    return support_of(low.where(known, lower), high.where(known, upper), whole)
