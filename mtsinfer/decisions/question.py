"""What ``optimize`` is asked: the region, whole numbers, the limits and the alternatives, checked once."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.approximation.projections import as_vector
from mtsinfer.decisions.cost.levels import Levels
from mtsinfer.decisions.regions import BoxRegion, Region, SimplexRegion
from mtsinfer.errors import InputError

# A given point may lie outside the region by this share of its width, as rounded shares do.
_TOLERANCE = 1e-6
# Each round of a race weighs every pair of alternatives.
_MOST_ALTERNATIVES = 200


@dataclass(frozen=True)
class Question:
    """Attributes:
    names: of the decision's coordinates.
    whole: which of them are whole numbers.
    limits: by the names of their quantities.
    start: where the search begins; ``given_start`` says whether the user chose it.
    alternatives: the user's own decisions to compare, ``(n, d)``.
    searches: False where the decision is to be one of ``alternatives``.
    levels: the cost's resolutions, if it has any.
    """

    region: Region
    names: list[str]
    whole: np.ndarray
    limits: dict[str, float]
    start: Tensor
    given_start: bool
    alternatives: Tensor
    searches: bool
    levels: Levels | None

    def describe(self) -> dict[str, Any]:
        """As plain JSON values."""
        simplex = isinstance(self.region, SimplexRegion)
        return {
            "bounds": None if simplex else [self.region.lower.tolist(), self.region.upper.tolist()],
            "simplex": len(self.names) if simplex else None,
            "integer": np.flatnonzero(self.whole).tolist(),
            "limits": list(self.limits.values()),
            "start": self.start.tolist() if self.given_start else None,
            "alternatives": self.alternatives.tolist(),
            "levels": self.levels and asdict(self.levels),
        }


def as_question(
    bounds: Any, simplex: Any, integer: Any, limits: Any, start: Any, alternatives: Any, levels: Any
) -> Question:
    listed = None if alternatives is None else _as_alternatives(alternatives)
    searches = listed is None or bounds is not None or simplex is not None
    if listed is not None and not searches:
        if start is not None:
            raise InputError("start needs a region to search. Give bounds, or add it to the alternatives.")
        lower = listed.amin(0)
        upper = listed.amax(0)
        bounds = lower, torch.where(upper > lower, upper, lower + 1 + lower.abs())
    if (bounds is None) == (simplex is None):
        raise InputError("Give either bounds=(lower, upper) or simplex=the number of shares.")
    region: Region = SimplexRegion(simplex) if bounds is None else _as_box(bounds)
    names = (
        list(map(str, bounds))
        if isinstance(bounds, Mapping)
        else [f"x{i}" for i in range(len(region.widths))]
    )
    whole = _as_whole(integer, names)
    if whole.any():
        region = _rounded_inwards(region, whole, names)
    centre = torch.where(torch.from_numpy(whole), region.centre.round(), region.centre)
    first = centre if start is None else _as_point(start, "start", region, whole, names)
    rows = (
        [] if listed is None else [_as_point(row, "An alternative", region, whole, names) for row in listed]
    )
    others = torch.stack(rows) if rows else first.new_empty(0, len(names))
    return Question(
        region=region,
        names=names,
        whole=whole,
        limits=_as_limits(limits),
        start=first,
        given_start=start is not None,
        alternatives=others,
        searches=searches,
        levels=levels if levels is None or isinstance(levels, Levels) else Levels(levels),
    )


def _as_box(bounds: Any) -> BoxRegion:
    try:
        lower, upper = zip(*bounds.values(), strict=True) if isinstance(bounds, Mapping) else bounds
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be (lower, upper), or a dict of (lower, upper) by name, not {bounds!r}."
        ) from None
    return BoxRegion(lower, upper)


def _as_whole(integer: Any, names: list[str]) -> np.ndarray:
    whole = np.zeros(len(names), bool)
    for entry in [] if integer is None else np.ravel(np.asarray(integer, dtype=object)):
        is_index = (
            isinstance(entry, Integral) and not isinstance(entry, bool) and 0 <= int(entry) < len(names)
        )
        if not is_index and not (isinstance(entry, str) and entry in names):
            raise InputError(
                f"integer lists the coordinates that are whole numbers, by position (0 to {len(names) - 1}) "
                f"or by name ({', '.join(names)}). {entry!r} is neither."
            )
        whole[entry if is_index else names.index(entry)] = True
    return whole


def _rounded_inwards(region: Region, whole: np.ndarray, names: list[str]) -> BoxRegion:
    if isinstance(region, SimplexRegion):
        raise InputError("Shares of a simplex cannot be whole numbers. Give bounds, with a limit on the sum.")
    mask = torch.from_numpy(whole)
    lower = region.lower.ceil().where(mask, region.lower)
    upper = region.upper.floor().where(mask, region.upper)
    for name, room in zip(names, upper > lower, strict=True):
        if not room:
            raise InputError(f"The bounds of {name} hold fewer than two whole numbers. Widen them.")
    return BoxRegion(lower, upper)


def _as_limits(limits: Any) -> dict[str, float]:
    if limits is None or (isinstance(limits, Mapping | list | tuple) and not limits):
        return {}
    values = as_vector(list(limits.values()) if isinstance(limits, Mapping) else limits, "limits")
    if not values.isfinite().all():
        raise InputError(f"limits={values.tolist()} must be finite. Leave out a quantity that has no limit.")
    names = (
        map(str, limits) if isinstance(limits, Mapping) else (f"quantity {j + 1}" for j in range(len(values)))
    )
    return dict(zip(names, values.tolist(), strict=True))


def _as_alternatives(alternatives: Any) -> Tensor:
    try:
        table = torch.stack([as_vector(row, "An alternative's entries") for row in alternatives])
    except (TypeError, RuntimeError):
        raise InputError(
            f"alternatives must be a list of decisions of equal length, not {alternatives!r}."
        ) from None
    if len(table) > _MOST_ALTERNATIVES or not table.isfinite().all():
        raise InputError(
            f"Give at most {_MOST_ALTERNATIVES} alternatives, all finite; for more, search bounds."
        )
    return table


def _as_point(point: Any, what: str, region: Region, whole: np.ndarray, names: list[str]) -> Tensor:
    x = as_vector(point, f"The entries of {what.lower()}")
    if len(x) != len(names):
        raise InputError(f"{what} has {len(x)} entries, but the decision has {len(names)}.")
    nearest = region.project(x)
    if not ((nearest - x).abs() <= _TOLERANCE * region.widths).all():
        raise InputError(
            f"{what}={x.tolist()} is not feasible. Choose a point such as {region.centre.tolist()}."
        )
    if (x != x.round())[whole].any():
        raise InputError(
            f"{what}={x.tolist()} has a fraction where integer asks for a whole number. Round it."
        )
    return nearest
