"""``noise=``: the prior gains the sizes of the measurement's noise."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import LogNormal, Uniform

from mtsinfer.data.measurement import KINDS, Measurement
from mtsinfer.errors import InputError
from mtsinfer.priors import Prior, as_prior
from mtsinfer.priors.reading import extended
from mtsinfer.readers.given import Observations
from mtsinfer.running.blanks import unmarked

# A size's prior has its median at this share of the data's spread, or of their level for a relative noise,
# and its central 95% reach 50 times further either way.
_USUAL_SIZE = 0.1
_LOG_SPREAD = 2.0
# A flat prior ends at this many times that median.
_LARGEST_FLAT = 50.0
# A column of the data has a size of its own if it has this many rows, and no fewer than there are columns.
_LEAST_ROWS = 5


class Sizes(NamedTuple):
    """The size of noise to expect in each column that has its own, and those columns' names."""

    usual: Tensor | None
    labels: Sequence[str]


def with_noise(
    kind: Any,
    prior: Any,
    names: Sequence[str] | None,
    constraint: Any,
    given: Observations | None,
    flat: bool = False,
) -> tuple[Prior, Measurement]:
    """The prior of the simulator's parameters and then of the sizes. An entry "noise" replaces the latter.

    Args:
        given: the data, which set the sizes' scale, if there are any yet.
        flat: whether the sizes' own prior is uniform, as a maximum likelihood estimate needs.
    """
    joined, measurement = with_sizes(kind, prior, names, constraint, usual_sizes(kind, given), flat)
    expect_sizes(measurement, given)
    return joined, measurement


def expect_sizes(measurement: Measurement, given: Observations | None) -> None:
    """Where each of the data's columns has a size of its own, the runs must have them in that order."""
    if measurement.sizes > 1 and given is not None:
        given.expect_outputs(usual_sizes(measurement.kind, given).labels)


def with_sizes(
    kind: str, prior: Any, names: Sequence[str] | None, constraint: Any, expected: Sizes, flat: bool = False
) -> tuple[Prior, Measurement]:
    """:func:`with_noise`, for sizes that are ``expected`` already."""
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
    sizes: list[Any] = [prior["noise"]] if stated else []
    usual, labels = expected
    if usual is None and not stated:
        raise InputError(
            f'Without data, nothing says how large noise="{kind}" may be. Add its size to the prior, as in '
            '{"noise": HalfNormal(1.0)}.'
        )
    if usual is not None and not stated:
        sizes = [
            Uniform(0.0, _LARGEST_FLAT * each) if flat else LogNormal(each.log(), _LOG_SPREAD)
            for each in usual.float()
        ]
    joined = extended(own, sizes, "noise", labels)
    measurement = Measurement(kind, joined.dim - own.dim)
    if (joined.support.lower[own.dim :] < 0).any() or not (joined.support.upper[own.dim :] > 0).all():
        raise InputError(
            "The prior of 'noise' allows sizes that are not positive. Give one such as HalfNormal(1)."
        )
    return joined, measurement


def usual_sizes(kind: Any, given: Observations | None) -> Sizes:
    """Raises unless there is such a ``kind`` of noise, and it could have given the data."""
    if kind not in KINDS:
        raise InputError(f"There is no noise {kind!r}. Choose one of: {', '.join(KINDS)}.")
    relative = kind not in ("normal", "student")
    if given is None:
        return Sizes(torch.tensor([_USUAL_SIZE]) if relative else None, [])
    Measurement(kind, 0).require_possible(given.numbers)
    columns, labels = given.by_column()
    if len(columns) < max(_LEAST_ROWS, columns.shape[1]):
        columns, labels = columns.reshape(-1, 1), []
    columns = unmarked(columns)
    center = columns.nanmedian(0).values
    spread = (columns - center).abs().nanmean(0)
    scale = spread.where(spread > 0, center.abs()).nan_to_num().clamp(min=1e-30)
    return Sizes(_USUAL_SIZE * (torch.ones_like(scale) if relative else scale), labels)
