"""A latent distribution seen coordinate by coordinate. A draw is a list of n columns that broadcast."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch import distributions as families
from torch.distributions import Distribution, Independent, MultivariateNormal, constraints

from mtsinfer.differentiable.estimators.quantiles import quantile
from mtsinfer.errors import InputError

Columns = Sequence[Tensor]

# Families that can be built again from a slice of each parameter.
_SLICEABLE = {
    getattr(families, name)
    for name in (
        "Normal",
        "LogNormal",
        "Exponential",
        "Gamma",
        "Chi2",
        "Beta",
        "StudentT",
        "Laplace",
        "Cauchy",
    )
} | {families.Gumbel, families.Uniform, families.Weibull, families.HalfNormal, families.HalfCauchy}


class Factored:
    """Independent coordinates, each with a scalar distribution."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = parts
        self.size = len(parts)

    def log_prob(self, x: Columns, without: int | None = None) -> Tensor:
        """The log density of x, or of all its coordinates but one."""
        terms = [self.parts[j].log_prob(x[j]) for j in range(self.size) if j != without]
        return sum(sorted(terms, key=Tensor.numel), x[0].new_zeros(()))

    def contains(self, x: Columns) -> Tensor:
        inside = x[0].new_ones((), dtype=torch.bool)
        for part, column in zip(self.parts, x, strict=True):
            if (support := _support(part)) not in (None, constraints.real):
                inside = inside & support.check(column)
        return inside

    def bounds(self, index: int) -> tuple[float, float]:
        return _bounds(_support(self.parts[index]), 0)

    def quantiles(self, scores: Tensor) -> Tensor:
        """The draws ``(..., n)`` that standard normal scores stand for."""
        return stacked([quantile(part, z) for part, z in zip(self.parts, scores.unbind(-1), strict=True)])

    def sample(self, groups: int, count: int) -> Tensor:
        return stacked([_sample(part, groups, count) for part in self.parts])


class Joint:
    """Any distribution with event shape ``(n,)``."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.size = distribution.event_shape[0]

    def log_prob(self, x: Columns, without: int | None = None) -> Tensor:
        """As for :class:`Factored`. Only a normal one implements leaving a coordinate out."""
        joint = self.distribution
        if without is None:
            return joint.log_prob(stacked(x))
        if self.size == 1:
            return x[0].new_zeros(())
        if not isinstance(joint, MultivariateNormal):
            raise NotImplementedError
        rest = [j for j in range(self.size) if j != without]
        factor = torch.linalg.cholesky_ex(joint.covariance_matrix[..., rest, :][..., rest]).L
        return MultivariateNormal(joint.loc[..., rest], scale_tril=factor).log_prob(stacked(x)[..., rest])

    def contains(self, x: Columns) -> Tensor:
        support = _support(self.distribution)
        points = stacked(x)
        inside = points.isfinite() if support is None else support.check(points)
        return inside.all(-1) if inside.ndim == points.ndim else inside

    def bounds(self, index: int) -> tuple[float, float]:
        return _bounds(_support(self.distribution), index)

    def quantiles(self, scores: Tensor) -> Tensor:
        if not isinstance(self.distribution, MultivariateNormal):
            raise NotImplementedError
        return self.distribution.loc + (self.distribution.scale_tril * scores[..., None, :]).sum(-1)

    def sample(self, groups: int, count: int) -> Tensor:
        return _sample(self.distribution, groups, count)


class RowWise:
    """A batch of latents, from a function ``single`` that takes only one θ at a time."""

    def __init__(self, single: Callable[[Tensor], Factored | Joint], theta: Tensor, size: int) -> None:
        self._single = single
        self._theta = theta
        self.size = size
        self._rows = theta.reshape(-1, theta.shape[-1])

    def log_prob(self, x: Columns, without: int | None = None) -> Tensor:
        return self._mapped(lambda latent, point: latent.log_prob(point, without), x)

    def contains(self, x: Columns) -> Tensor:
        return self._mapped(lambda latent, point: latent.contains(point), x)

    def bounds(self, index: int) -> tuple[float, float]:
        return self._single(self._rows[0]).bounds(index)

    def quantiles(self, scores: Tensor) -> Tensor:
        pairs = zip(self._rows, scores.expand(len(self._rows), -1, -1), strict=True)
        return torch.stack([self._single(row).quantiles(own) for row, own in pairs])

    def sample(self, groups: int, count: int) -> Tensor:
        return torch.cat([self._single(row).sample(1, count) for row in self._rows])

    def _mapped(self, function: Callable[[Factored | Joint, Columns], Tensor], x: Columns) -> Tensor:
        points = stacked(x)
        shape = torch.broadcast_shapes(points.shape[:-1], self._theta.shape[:-1])
        flat = (values.expand(*shape, -1).reshape(shape.numel(), -1) for values in (points, self._theta))
        return torch.vmap(lambda point, row: function(self._single(row), point.unbind()))(*flat).reshape(
            shape
        )


def as_latent(given: Any) -> Factored | Joint:
    """Read what a model's ``latent`` returned, once its coordinates are known to lie on an event axis."""
    if (
        isinstance(given, list | tuple)
        and given
        and all(getattr(part, "event_shape", 1) == () for part in given)
    ):
        return Factored(given)
    if len(getattr(given, "event_shape", ())) != 1:
        raise InputError(
            f"latent returned {given!r}. Return a torch distribution with event shape (n,), such as "
            "Independent(Normal(torch.zeros(2), 1.0), 1), or a list of scalar distributions."
        )
    if isinstance(given, Independent) and given.base_dist.event_shape == ():
        return Factored([_coordinate(given.base_dist, index) for index in range(given.event_shape[0])])
    return Joint(given)


def stacked(x: Columns) -> Tensor:
    # Each coordinate stays contiguous, because a model reads them one at a time.
    return torch.stack(torch.broadcast_tensors(*x)).movedim(0, -1)


def replaced(x: Columns, index: int, column: Tensor) -> list[Tensor]:
    return [*x[:index], column, *x[index + 1 :]]


class _Coordinate:
    """One entry along the last batch axis of a scalar distribution."""

    event_shape = torch.Size()

    def __init__(self, base: Distribution, index: int) -> None:
        self._base = base
        self._index = index
        self.batch_shape = base.batch_shape[:-1]
        lower, upper = _bounds(_support(base), index)
        self.support = constraints.interval(lower, upper)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._base.log_prob(self._widened(value))[..., self._index]

    def icdf(self, value: Tensor) -> Tensor:
        return self._base.icdf(self._widened(value))[..., self._index]

    def sample(self, shape: tuple[int, ...]) -> Tensor:
        return self._base.sample(shape)[..., self._index]

    def _widened(self, value: Tensor) -> Tensor:
        return value[..., None].expand(
            *torch.broadcast_shapes(value.shape, self.batch_shape), self._base.batch_shape[-1]
        )


def _coordinate(base: Distribution, index: int) -> Any:
    if type(base) not in _SLICEABLE:
        return _Coordinate(base, index)
    return type(base)(**{name: getattr(base, name)[..., index] for name in base.arg_constraints})


def _support(distribution: Any) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _bounds(support: Any, index: int) -> tuple[float, float]:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if hasattr(support, "cseq") and index < len(support.cseq):
        return _bounds(support.cseq[index], 0)
    lower, upper = (
        torch.as_tensor(getattr(support, name, default), dtype=torch.float64).detach()
        for name, default in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    lower, upper = (ends[..., index] if ends.shape[-1:] > (1,) and index else ends for ends in (lower, upper))
    return float(lower.min()), float(upper.max())


def _sample(distribution: Any, groups: int, count: int) -> Tensor:
    """``(groups, count, *event)`` from a distribution that is shared, or has a member for each group."""
    event = distribution.event_shape
    if distribution.batch_shape.numel() == 1:
        return distribution.sample((groups * count,)).reshape(groups, count, *event).double()
    return distribution.sample((count,)).reshape(count, groups, *event).transpose(0, 1).double()
