"""``noise=``: the prior gains the sizes of the measurement's noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.distributions import LogNormal

from mtsinfer.data.measurement import KINDS, Measurement
from mtsinfer.errors import InputError
from mtsinfer.priors import Prior, as_prior
from mtsinfer.priors.reading import extended
from mtsinfer.readers.given import Observations

# A size's prior has its median at this share of the data's spread, or of their level for a relative noise,
# and its central 95% reach 50 times further either way.
_USUAL_SIZE, _LOG_SPREAD = 0.1, 2.0
# A column of the data has a size of its own if it has this many rows, and no fewer than there are columns.
_LEAST_ROWS = 5


def with_noise(
    kind: Any, prior: Any, names: Sequence[str] | None, constraint: Any, given: Observations
) -> tuple[Prior, Measurement]:
    """The prior of the simulator's parameters and then of the sizes. An entry "noise" replaces the latter."""
    if kind not in KINDS:
        raise InputError(f"There is no noise {kind!r}. Choose one of: {', '.join(KINDS)}.")
    Measurement(kind, 0).require_possible(given.numbers)
    stated = isinstance(prior, Mapping) and "noise" in prior and "noise" not in (names or ())
    own = as_prior(
        {key: prior[key] for key in prior if key != "noise"} if stated else prior, names, constraint
    )
    if kind == "poisson":
        if stated:
            raise InputError(
                'Poisson noise has no size. Remove "noise" from the prior, or take "negative_binomial".'
            )
        return own, Measurement(kind, 0)
    columns, labels = given.by_column()
    if len(columns) < max(_LEAST_ROWS, columns.shape[1]):
        columns, labels = columns.reshape(-1, 1), []
    # An output that was not observed gets the prior of all the others together.
    columns = columns.where(columns.isfinite().any(0), columns.nanmean(1, keepdim=True))
    center = columns.nanmedian(0).values
    spread = (columns - center).abs().nanmean(0)
    scale = spread.where(spread > 0, center.abs()).nan_to_num().clamp(min=1e-30)
    usual = _USUAL_SIZE * (scale if kind in ("normal", "student") else torch.ones_like(scale))
    sizes = [prior["noise"]] if stated else [LogNormal(each, _LOG_SPREAD) for each in usual.log().float()]
    joined = extended(own, sizes, "noise", labels)
    measurement = Measurement(kind, joined.dim - own.dim)
    if measurement.sizes > 1:
        given.expect_outputs(labels)
    if (joined.support.lower[own.dim :] < 0).any() or not (joined.support.upper[own.dim :] > 0).all():
        raise InputError(
            "The prior of 'noise' allows sizes that are not positive. Give one such as HalfNormal(1)."
        )
    return joined, measurement
