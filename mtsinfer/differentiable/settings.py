"""The methods for differentiable models, and their options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mtsinfer.approximation.multilevel import Multilevel
from mtsinfer.approximation.projections import as_vector
from mtsinfer.approximation.sample_sizes import SampleSizes, as_sample_sizes
from mtsinfer.errors import InputError, number_above, whole_number

ESTIMATORS = ("auto", "conditional", "glr")
FAMILIES = ("mixture", "gaussian", "diagonal", "iaf")


@dataclass(frozen=True)
class Recursion:
    """The options that all these methods share.

    Attributes:
        estimator: of the density and its gradient: "auto", "conditional" or "glr".
        pivot: the latent coordinate that the estimator uses; None lets the pilot choose one, or combine many.
        batch_size: the draws of each iteration: a number, or the fields of :class:`SampleSizes`.
    """

    two_timescales: ClassVar[bool] = True

    estimator: str = "auto"
    pivot: int | None = None
    batch_size: int | Mapping[str, Any] | SampleSizes | None = None

    def __post_init__(self) -> None:
        _require_one_of(self.estimator, ESTIMATORS, "estimator")
        if self.pivot is not None:
            object.__setattr__(self, "pivot", whole_number(self.pivot, "pivot"))
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", as_sample_sizes(self.batch_size))

    @property
    def sizes(self) -> SampleSizes | None:
        return None if self.batch_size is None else as_sample_sizes(self.batch_size)


@dataclass(frozen=True)
class Mts(Recursion):
    """A fit may end once its Monte Carlo error is below ``tolerance`` standard errors; 0 spends all."""

    tolerance: float = 0.002

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance != 0:
            number_above(self.tolerance, "tolerance", 0)


class Sts(Mts):
    two_timescales = False


@dataclass(frozen=True)
class MultilevelMle(Mts):
    """``levels`` and ``top_level`` are the ``kind`` and ``top_level`` of :class:`Multilevel`."""

    levels: str = "rt_mlmc"
    top_level: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.estimator == "glr":
            raise InputError(
                "The multilevel method needs densities that are never negative. Remove estimator='glr'."
            )
        Multilevel(self.levels, self.top_level)


@dataclass(frozen=True)
class PaperMts(Recursion):
    """``start`` is θ₀; None is a fifth of the way into the box, as in section 5.1."""

    estimator: str = "glr"
    start: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start is not None:
            object.__setattr__(self, "start", as_vector(self.start, "start").tolist())


class PaperSts(PaperMts):
    two_timescales = False


@dataclass(frozen=True)
class NestedMts(Mts):
    """``family`` is "gaussian", "diagonal", "iaf", or a "mixture" of as many Gaussians as are needed."""

    family: str = "mixture"

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_one_of(self.family, FAMILIES, "family")


class NestedSts(NestedMts):
    two_timescales = False


@dataclass(frozen=True)
class PaperNestedMts(Recursion):
    estimator: str = "glr"


class PaperNestedSts(PaperNestedMts):
    two_timescales = False


def _require_one_of(value: Any, choices: tuple[str, ...], name: str) -> None:
    if value not in choices:
        raise InputError(f"There is no {name} {value!r}. Choose one of: {', '.join(choices)}.")
