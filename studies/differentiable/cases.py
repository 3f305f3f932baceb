"""Awkward models and data, each with its exact likelihood or the cause for which it must be refused."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as dist

from mtsinfer.seeding import seeded
from mtsinfer.simulators import GAndK, LindleyQueue, LocationNoise, ScaleMixture, ScaleNoise, TaskTimes
from mtsinfer.simulators.latent import LatentModel
from studies.differentiable import exact


class Formula(LatentModel):
    """A model from two functions, which get the coordinates of x and θ as lists."""

    def __init__(self, latent: Callable[..., Any], output: Callable[..., Any]) -> None:
        super().__init__()
        self._latent = latent
        self._output = output

    def latent(self, theta: Tensor) -> Any:
        return self._latent(theta.unbind(-1))

    def output(self, x: Tensor, theta: Tensor, *context: Tensor) -> Tensor:
        return self._output(x.unbind(-1), theta.unbind(-1), *context)


class OneAtATime(LatentModel):
    """Written for a single θ, in float32, and with an output that does not broadcast."""

    def latent(self, theta: Tensor) -> dist.Distribution:
        return dist.Independent(dist.Normal(torch.stack([theta[0], torch.tensor(0.0)]), 1.0), 1)

    def output(self, x: Tensor, theta: Tensor) -> Tensor:
        return torch.stack([x[..., 0], theta[..., 1] * x[..., 1]], -1) @ torch.ones(2)


class Opaque(dist.Distribution):
    """Independent coordinates behind nothing but ``sample`` and ``log_prob``."""

    def __init__(self, *parts: dist.Distribution) -> None:
        self.parts = parts
        super().__init__(event_shape=torch.Size([len(parts)]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.stack([part.sample(sample_shape) for part in self.parts], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.stack([part.log_prob(value[..., j]) for j, part in enumerate(self.parts)]).sum(0)


@dataclass(frozen=True)
class Case:
    """``expected`` is the exact log density, or words that the refusal must contain."""

    model: LatentModel
    truth: tuple[float, ...]
    bounds: tuple[list[float], list[float]]
    expected: exact.LogDensity | str
    count: int = 200
    outlier: float | None = None
    context: Tensor | None = None

    def observations(self, seed: int = 0) -> np.ndarray:
        theta = torch.tensor([self.truth], dtype=torch.float64)
        with seeded(seed, "case"):
            if isinstance(self.model, LindleyQueue):
                return self.model.series(theta, self.count)[0].numpy()
            y = self.model(theta.expand(self.count, -1), self.context)[:, 0].numpy()
        return y if self.outlier is None else np.append(y, self.outlier)


def independent(family: Any, *arguments: Any) -> Callable[..., dist.Distribution]:
    return lambda t: dist.Independent(family(*(torch.tensor(argument) for argument in arguments)), 1)


def normals(count: int) -> Callable[..., dist.Distribution]:
    return independent(dist.Normal, [0.0] * count, 1.0)


def _correlated(t: Any) -> dist.Distribution:
    one = torch.ones_like(t[1])
    return dist.MultivariateNormal(
        torch.zeros(2), torch.stack([one, t[1], t[1], one], -1).unflatten(-1, (2, 2))
    )


def _logistic(t: Any) -> dist.Distribution:
    unit = dist.Uniform(torch.zeros(1), torch.ones(1))
    return dist.Independent(dist.TransformedDistribution(unit, [dist.SigmoidTransform().inv]), 1)


def _emg(y: np.ndarray, t: np.ndarray) -> np.ndarray:
    return stats.exponnorm.logpdf(y, t[1], t[0])


def _sum(x: Any, t: Any) -> Tensor:
    return t[0] + x[0] + t[1] * x[1]


def _located(x: Any, t: Any) -> Tensor:
    return t[0] + t[1] * x[0]


_YEARS = torch.linspace(1990, 2020, 200, dtype=torch.float64)[:, None]
_ONE = ([0.1], [10.0])
_TWO = ([-10.0, 0.1], [10.0, 10.0])
_WIDE = ([-1e6, 1e-6], [1e6, 1e6])
_TOY = Case(ScaleNoise(), (1.0,), ([0.1], [10.0]), exact.scale_noise, 100)
_MIXTURE = Case(ScaleMixture(), (0.05, 0.75, 0.5), ([-1, 0.05, 0.01], [1, 5, 2]), exact.scale_mixture, 300)
_NORMAL = Case(Formula(normals(1), _located), (3.0, 2.0), _WIDE, lambda y, t: stats.norm.logpdf(y, *t))

SOLVED = {
    "scale noise": _TOY,
    "one observation": replace(_TOY, count=1, truth=(8.0,), bounds=([0.1], [100.0])),
    "100,000 observations": replace(_TOY, count=100_000),
    "outlier at 25": replace(_TOY, outlier=25.0),
    "infinite bounds": replace(_TOY, bounds=([0.0], [inf])),
    "location": Case(LocationNoise(), (1.0,), ([-1e9], [1e9]), exact.location_noise, 10),
    "scale mixture": _MIXTURE,
    "scale mixture with a crash": replace(_MIXTURE, outlier=-200.0),
    "scale mixture in wide bounds": replace(
        _MIXTURE, truth=(5e4, 750.0, 0.5), bounds=([-1e9, 0, 0], [1e9, 1e9, 1e3])
    ),
    "g-and-k": Case(GAndK(), (3.0, 1.0, 2.0, 0.5), ([0] * 4, [10] * 4), exact.g_and_k, 1000),
    "queue": Case(LindleyQueue(), (0.0, 0.6), ([-3, 0.05], [3, 3]), exact.lindley_queue),
    "three observations": replace(_NORMAL, count=3),
    "timestamps": replace(_NORMAL, truth=(1.7e9, 30.0), bounds=([-inf, 0], [inf, inf])),
    "nanometres": replace(_NORMAL, truth=(5e-7, 2e-9), bounds=([-1, 0], [1, 1])),
    "Cauchy": Case(
        Formula(independent(dist.Cauchy, [0.0], 1.0), _located),
        (3.0, 2.0),
        _WIDE,
        lambda y, t: stats.cauchy.logpdf(y, *t),
    ),
    "Laplace": Case(
        Formula(independent(dist.Laplace, [0.0], 1.0), _located),
        (3.0, 2.0),
        _WIDE,
        lambda y, t: stats.laplace.logpdf(y, *t),
        2001,
    ),
    "logistic": Case(
        Formula(_logistic, _located), (3.0, 2.0), _WIDE, lambda y, t: stats.logistic.logpdf(y, *t)
    ),
    "Student's degrees of freedom": Case(
        Formula(lambda t: [dist.StudentT(t[2])], _located),
        (3.0, 2.0, 4.0),
        ([-100, 0.01, 0.5], [100, 100, 100]),
        lambda y, t: stats.t.logpdf(y, t[2], t[0], t[1]),
        1000,
    ),
    "exponential scale": Case(
        Formula(independent(dist.Exponential, [1.0]), lambda x, t: t[0] * x[0]),
        (3.0,),
        ([0.0], [1e4]),
        lambda y, t: stats.expon.logpdf(y, 0, t[0]),
    ),
    "gamma shape and rate": Case(
        Formula(
            lambda t: dist.Independent(dist.Gamma(t[0][..., None], t[1][..., None]), 1), lambda x, t: x[0]
        ),
        (0.7, 2.0),
        ([0, 0], [100, 100]),
        lambda y, t: stats.gamma.logpdf(y, t[0], 0, 1 / t[1]),
    ),
    "sum of gammas": Case(
        Formula(lambda t: [dist.Gamma(4.0, t[1]), dist.Gamma(t[0], t[1])], lambda x, t: x[0] + x[1]),
        (3.0, 2.0),
        ([0.1, 0.1], [50, 50]),
        lambda y, t: stats.gamma.logpdf(y, 4 + t[0], 0, 1 / t[1]),
        500,
    ),
    "Weibull from a uniform": Case(
        Formula(independent(dist.Uniform, [0.0], 1.0), lambda x, t: t[0] * (-x[0].log()) ** (1 / t[1])),
        (3.0, 1.5),
        ([0.01, 0.1], [100, 20]),
        lambda y, t: stats.weibull_min.logpdf(y, t[1], 0, t[0]),
    ),
    "shifted lognormal": Case(
        Formula(normals(1), lambda x, t: t[0] + (t[1] + t[2] * x[0]).exp()),
        (10.0, 1.0, 0.6),
        ([-100, -10, 0.01], [100, 10, 3]),
        lambda y, t: stats.lognorm.logpdf(y, t[2], t[0], np.exp(t[1])),
        500,
    ),
    "sum of exponentials": Case(
        Formula(independent(dist.Exponential, [1.0, 1.0]), lambda x, t: x[0] + t[0] * x[1]),
        (2.0,),
        _ONE,
        lambda y, t: np.log((np.exp(-y / t[0]) - np.exp(-y)) / (t[0] - 1)),
    ),
    "normal and exponential": Case(
        Formula(lambda t: [dist.Normal(0, 1), dist.Exponential(1.0)], _sum), (1.0, 3.0), _WIDE, _emg
    ),
    "little noise on an exponential": Case(
        Formula(lambda t: [dist.Normal(0.0, 0.1), dist.Exponential(1.0)], _sum),
        (1.0, 3.0),
        _WIDE,
        lambda y, t: stats.exponnorm.logpdf(y, t[1] / 0.1, t[0], 0.1),
    ),
    "own distribution class": Case(
        Formula(lambda t: Opaque(dist.Normal(0.0, 1.0), dist.Exponential(1.0)), _sum), (1.0, 3.0), _WIDE, _emg
    ),
    "two kinds of customer": Case(
        Formula(lambda t: [dist.Normal(0.0, 1.0), dist.Bernoulli(t[2])], _sum),
        (0.0, 4.0, 0.3),
        ([-10, 0, 0], [10, 20, 1]),
        lambda y, t: np.logaddexp(
            np.log1p(-t[2]) + stats.norm.logpdf(y, t[0]), np.log(t[2]) + stats.norm.logpdf(y, t[0] + t[1])
        ),
    ),
    "correlated latents": Case(
        Formula(_correlated, lambda x, t: t[0] + x[0] + x[1]),
        (1.0, 0.3),
        ([-10, -1], [10, 1]),
        lambda y, t: stats.norm.logpdf(y, t[0], np.sqrt(2 + 2 * t[1])),
    ),
    "ten latents": Case(
        Formula(normals(10), lambda x, t: t[0] + t[1] * sum(x)),
        (1.0, 2.0),
        _WIDE,
        lambda y, t: stats.norm.logpdf(y, t[0], t[1] * np.sqrt(10)),
    ),
    "twenty tasks": Case(TaskTimes(), (0.0, 0.8), ([-3, 0.05], [3, 2]), exact.task_times),
    "twelve gamma stages": Case(
        Formula(lambda t: [dist.Gamma(t[0], t[1])] * 12, lambda x, t: sum(x)),
        (1.5, 2.0),
        ([0.1, 0.1], [50, 50]),
        lambda y, t: stats.gamma.logpdf(y, 12 * t[0], 0, 1 / t[1]),
    ),
    "scaled by eight exponentials": Case(
        Formula(independent(dist.Exponential, [1.0] * 8), lambda x, t: t[0] * sum(x)),
        (2.0,),
        _ONE,
        lambda y, t: stats.gamma.logpdf(y, 8, 0, t[0]),
    ),
    "exponential of a sum": Case(
        Formula(normals(2), lambda x, t: (t[0] - x[0] + t[1] * x[1]).exp()),
        (1.0, 1.5),
        ([-10, 0], [10, 10]),
        lambda y, t: stats.norm.logpdf(np.log(y), t[0], np.hypot(1, t[1])) - np.log(y),
    ),
    "monotone in one latent only": Case(
        Formula(normals(2), lambda x, t: t[0] * x[0] ** 2 + x[1]),
        (1.5,),
        ([0.0], [20.0]),
        lambda y, t: special.logsumexp(
            -((y[:, None] - t[0] * np.linspace(0, 8, 400)[None] ** 2) ** 2 + np.linspace(0, 8, 400) ** 2) / 2,
            1,
            np.r_[0.5, np.ones(399)],
        ),
    ),
    "one θ at a time": Case(
        OneAtATime(),
        (1.0, 1.5),
        ([-10, 0], [10, 10]),
        lambda y, t: stats.norm.logpdf(y, t[0], np.hypot(1, t[1])),
    ),
    "regression on the year": Case(
        Formula(normals(2), lambda x, t, c: t[0] + t[1] * c[..., 0] + x[0] + t[2] * x[1]),
        (-990.0, 0.5, 1.5),
        ([-1e5, -100, 0], [1e5, 100, 100]),
        lambda y, t: stats.norm.logpdf(y, t[0] + t[1] * _YEARS[:, 0].numpy(), np.hypot(1, t[2])),
        context=_YEARS,
    ),
}


REFUSED = {
    "uniform scale": Case(
        Formula(independent(dist.Uniform, [0.0], 1.0), lambda x, t: t[0] * x[0]), (2.0,), _ONE, "boundary"
    ),
    "shifted exponential": Case(
        Formula(independent(dist.Exponential, [1.0]), _located), (1.0, 2.0), _TWO, "boundary"
    ),
    "scaled by two exponentials": Case(
        Formula(independent(dist.Exponential, [1.0, 1.0]), lambda x, t: t[0] * (x[0] + x[1])),
        (2.0,),
        _ONE,
        "boundary",
    ),
    "sum of uniforms": Case(
        Formula(independent(dist.Uniform, [0.0, 0.0], 1.0), _sum), (1.0, 2.0), _TWO, "boundary"
    ),
    "square": Case(Formula(normals(1), lambda x, t: (t[0] + x[0]) ** 2), (1.0,), _ONE, "not monotone"),
    "cube": Case(Formula(normals(1), lambda x, t: t[0] + x[0] ** 3), (1.0,), _ONE, "vanishing derivative"),
    "threshold": Case(
        Formula(normals(2), lambda x, t: x[0] + 3.0 * (x[1] < t[0])), (0.5,), ([-2.0], [2.0]), "threshold"
    ),
    "larger of two": Case(
        Formula(normals(2), lambda x, t: torch.maximum(x[0], t[0] + x[1])), (0.5,), _ONE, "vanishes"
    ),
    "censored": Case(
        Formula(normals(1), lambda x, t: (t[0] + x[0]).clamp(min=0)), (0.5,), _ONE, "discrete|vanishes"
    ),
    "counts": Case(Formula(lambda t: [dist.Poisson(t[0])], lambda x, t: x[0]), (3.0,), _ONE, "discrete"),
    "rounded": Case(Formula(normals(1), lambda x, t: (t[0] + x[0]).round()), (3.0,), _ONE, "discrete"),
    "detached": Case(
        Formula(normals(2), lambda x, t: t[0].detach() + x[0] + t[0] * x[1]),
        (1.0,),
        _ONE,
        "finite differences",
    ),
    "noise in the output": Case(
        Formula(normals(1), lambda x, t: t[0] + x[0] + torch.randn_like(x[0])), (1.0,), _ONE, "randomness"
    ),
    "negative time": replace(
        SOLVED["exponential scale"], outlier=-1.0, expected="outside the model's support"
    ),
    "outlier at 10,000": replace(_TOY, outlier=1e4, expected="outlier"),
}
