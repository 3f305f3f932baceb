"""Masked autoregressive flows for p(y | θ).

They take coded outputs ``(B, k, 4)``: a score, the ends of a discrete one's interval, and 1, or 0 in a gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from nflows.distributions import StandardNormal
from nflows.flows import Flow
from nflows.transforms import Transform
from nflows.transforms.autoregressive import AutoregressiveTransform
from torch import Tensor

from mtsinfer.flows.autoregressive import stack
from mtsinfer.flows.baseline import Baseline
from mtsinfer.flows.components import LOG_ROOT_TAU, Components
from mtsinfer.flows.conditioner import Conditioner
from mtsinfer.flows.recurrent import Memory, RecurrentConditioner

# The network's width, and the Gaussians in a column's mixture. Larger ones gained nothing on the benchmark.
_WIDTH, _COMPONENTS = 48, 5
# Many observations show the finest features of their law, such as a sharp onset, and need more Gaussians.
_MANY_OBSERVATIONS, _MANY_COMPONENTS = 100, 12
# θ moves the outputs little compared with their noise. Magnified, its effect is learned in fewer steps.
# Past _FEW_OBSERVATIONS the runs lie so close together that magnifying it adds noise, and the gain falls.
_MAGNIFIED, _FEW_OBSERVATIONS, _GAIN_POWER = 2.5, 10, 0.4
# One step of a long series says little about θ, and a network that reacts strongly to it learns mostly noise.
# So past _SHORT_SERIES steps the gain falls from 1 to _LEAST_GAIN, which every network of format 1 has.
_SHORT_SERIES = 100
_LEAST_GAIN = 0.3
# A column is censored where atoms of at least _HEAVY_ATOM of its mass stand beside continuous values, whose
# intervals are thinner than _THIN. Its regression is fitted again this many times.
_HEAVY_ATOM = 0.1
_THIN = 2.5e-3
_CENSORED_FITS = 4


class Shape(NamedTuple):
    """The sizes that a flow is built for.

    Attributes:
        observations: how many independent ones there are, or 0 where any number is to be served.
        steps: how many rows each of them makes.
        edged: whether the components of a continuous column have a width for each side.
    """

    dim: int
    columns: int
    covariates: int = 0
    observations: int = 1
    steps: int = 1
    edged: bool = False


def _series_gain(shape: Shape) -> float:
    return min(max((_SHORT_SERIES / shape.steps) ** 0.5, _LEAST_GAIN), 1.0) if shape.edged else _LEAST_GAIN


def _noise_between(lower: Tensor, upper: Tensor) -> Tensor:
    """Standard normal draws, given that each lies in its interval."""
    shares = torch.special.ndtr(lower).lerp(torch.special.ndtr(upper), torch.rand_like(lower))
    return torch.special.ndtri(shares.clamp(1e-9, 1 - 1e-9))


def _is_censored(lower: Tensor, upper: Tensor) -> Tensor:
    """``(k,)``, from the ends ``(B, k)`` of each value's interval."""
    heavy = torch.special.ndtr(upper) - torch.special.ndtr(lower) > _HEAVY_ATOM
    thin = (upper > lower) & (upper - lower < _THIN)
    return heavy.any(0) & (thin.double().mean(0) > _HEAVY_ATOM)


class MixtureTransform(AutoregressiveTransform):
    """Maps each column to normal noise through a Gaussian mixture's distribution function.

    The mixture describes what the :class:`Baseline` leaves over, and starts as nearly that residual's
    normal distribution. A discrete value maps to a random point of its interval.

    Attributes:
        normal: whether each mixture is replaced by the Gaussian of its mean and variance.
    """

    continuous: Tensor
    discrete: Tensor

    def __init__(self, shape: Shape) -> None:
        components = _COMPONENTS if 0 < shape.observations < _MANY_OBSERVATIONS else _MANY_COMPONENTS
        gain = _MAGNIFIED / max(shape.observations / _FEW_OBSERVATIONS, 1) ** _GAIN_POWER
        fields = 4 if shape.edged else 3
        sizes = shape.dim, shape.columns, fields * components
        super().__init__(
            Conditioner(*sizes, _WIDTH, shape.covariates, gain)
            if shape.steps == 1
            else RecurrentConditioner(*sizes, shape.covariates, _series_gain(shape))
        )
        self._fields = fields
        self.forget()
        self.baseline, self.normal = Baseline(shape.dim, shape.steps), False
        for name in ("continuous", "discrete"):
            self.register_buffer(name, torch.empty(0), persistent=False)

    @property
    def spread(self) -> Tensor:
        return self.baseline.spread

    def forget(self) -> None:
        """Go back to the baseline. The components differ just enough to part ways."""
        spaced = torch.linspace(-1, 1, self.autoregressive_net.offset.shape[1] // self._fields)
        level = torch.zeros_like(spaced)
        start = torch.cat([level, 0.2 * spaced, 0.05 * spaced.roll(2) - 0.013, level][: self._fields])
        self.autoregressive_net.offset.data.copy_(start)
        self.autoregressive_net.head.weight.data.zero_()

    def start(self, context: Tensor, coded: Tensor, discrete: Tensor) -> None:
        scores, lower, upper, seen = coded.cpu().double().unbind(-1)
        targets = torch.where(discrete, _noise_between(lower, upper), scores)
        self.baseline.fit(context, scores, targets, seen > 0)
        # A regression on random points of a wide interval is too flat. Stochastic EM takes that out.
        censored = discrete & _is_censored(lower, upper)
        for _ in range(_CENSORED_FITS * bool(censored.any())):
            means = self.baseline(context.to(self.spread), scores.T.to(self.spread)).T.cpu().double()
            spreads = self.spread.T.cpu().double()
            drawn = means + spreads * _noise_between((lower - means) / spreads, (upper - means) / spreads)
            targets = drawn.clamp(lower, upper).where(censored, targets)
            self.baseline.fit(context, scores, targets, seen > 0)
        self.continuous, self.discrete = (
            kind.nonzero()[:, 0].to(self.spread.device) for kind in (~discrete, discrete)
        )

    def fill_gaps(self, inputs: Tensor, context: Tensor) -> Tensor:
        """Put the baseline's prediction into each gap, for the later columns to see."""
        gaps = inputs[..., 3] == 0
        for column in gaps.any(0).nonzero()[:, 0].tolist():
            predicted = self.baseline(context, inputs[..., 0].T)[column] * gaps[:, column]
            inputs[:, column, :3] += predicted[:, None]
        return inputs

    def forward(self, inputs: Tensor, context: Tensor, memory: Memory | None = None) -> tuple[Tensor, Tensor]:
        ends, parameters = self._condition(inputs, context, memory)
        components = self._components(self._edged_where_continuous(parameters))
        lower, upper = components.cdf(ends[1]), components.cdf(ends[2])
        noise = torch.special.ndtri(lower.lerp(upper, torch.rand_like(lower)).clamp(1e-6, 1 - 1e-6)).T
        return noise, self._log_density(ends, parameters) + (0.5 * noise.square() + LOG_ROOT_TAU).sum(-1)

    def inverse(
        self, noise: Tensor, context: Tensor, recode: Callable[[Tensor], Tensor], memory: Memory | None = None
    ) -> Tensor:
        """The scores ``(B, k)`` that ``noise`` stands for, found one column after the other.

        ``recode`` turns scores into coded outputs, in which a discrete value is moved to its cell.
        """
        scores = torch.zeros_like(noise)
        for column in range(noise.shape[1]):
            coded = recode(scores)
            scores, (ends, parameters) = coded[..., 0].clone(), self._condition(coded, context, memory)
            residual = self._components(self._edged_where_continuous(parameters)[:, column]).quantile(
                noise[:, column]
            )
            scores[:, column] += self.spread[column] * (residual - ends[0, column])
        return scores

    def log_density(self, inputs: Tensor, context: Tensor, memory: Memory | None = None) -> Tensor:
        """The flow's density, without the detour through the noise, whose terms cancel."""
        return self._log_density(*self._condition(inputs, context, memory))

    def log_densities(self, inputs: Tensor, context: Tensor) -> Tensor:
        """``(N, T)`` for N contexts and T outputs of one column, whose mixture is computed once for all T."""
        blank = inputs.new_zeros(len(context), 1, 4)
        ends, parameters = self._condition(blank, context)
        shifts = torch.cat([inputs[:, 0, :3] / self.spread, inputs[:, 0, 3:]], -1)
        ends = ends[..., None] + shifts.T[:, None, None]
        return self._log_density(ends, parameters[..., None])

    def _components(self, parameters: Tensor, symmetric: bool = False) -> Components:
        components = Components.of(*parameters.chunk(self._fields)[: 3 if symmetric else None])
        return components.as_normal() if self.normal else components

    def _edged_where_continuous(self, parameters: Tensor) -> Tensor:
        usual, skews = parameters.tensor_split([3 * len(parameters) // self._fields])
        return torch.cat([usual, skews.index_fill(1, self.discrete, 0.0)])

    def _condition(
        self, inputs: Tensor, context: Tensor, memory: Memory | None = None
    ) -> tuple[Tensor, Tensor]:
        """``(4, k, B)``, with residuals in place of the three scores, and the mixtures' parameters."""
        coded = inputs.permute(2, 1, 0).contiguous()
        predicted = self.baseline(context, coded[0])
        ends = torch.cat([(coded[:3] - predicted) / self.spread, coded[3:]])
        return ends, self.autoregressive_net(context, coded[0], ends[0], *[memory] * (memory is not None))

    def _log_density(self, ends: Tensor, parameters: Tensor) -> Tensor:
        total = ends.new_zeros(ends.shape[2:])
        for columns in (self.continuous, self.discrete):
            if len(columns):
                whole = len(columns) == ends.shape[1]
                discrete = columns is self.discrete
                components = self._components(parameters if whole else parameters[:, columns], discrete)
                score, lower, upper, seen = ends if whole else ends[:, columns]
                terms = components.log_mass(lower, upper) if discrete else components.log_density(score)
                total = total + (seen * terms).sum(0)
        return total - torch.tensordot(self.spread[self.continuous, 0].log(), ends[3, self.continuous], 1)


class LikelihoodFlow(Flow):
    """What a likelihood asks of its flow. The context ``(B, d + f)`` holds θ and then f covariates."""

    # Whether the flow models discrete columns and takes a series by its steps.
    adaptive = False

    def __init__(self, transform: Transform, columns: int) -> None:
        super().__init__(transform, StandardNormal([columns]))

    def start(self, context: Tensor, coded: Tensor, discrete: Tensor) -> None:
        """Learn what needs no training from some simulations and the kinds of their columns."""

    def fill_gaps(self, coded: Tensor, context: Tensor) -> Tensor:
        return coded

    def make_normal(self, normal: bool) -> None:
        """Replace each mixture, if it has any, by a single Gaussian."""

    def log_density(self, coded: Tensor, context: Tensor, memory: Memory | None = None) -> Tensor:
        """The steps of series need the ``memory`` of those before."""
        return self.log_prob(coded, context)

    def to_noise(self, coded: Tensor, context: Tensor, memory: Memory | None = None) -> Tensor:
        return self.transform_to_noise(coded, context)


class MixtureFlow(LikelihoodFlow):
    """The default likelihood: one :class:`MixtureTransform`."""

    adaptive = True

    def __init__(self, shape: Shape) -> None:
        super().__init__(MixtureTransform(shape), shape.columns)

    def start(self, context: Tensor, coded: Tensor, discrete: Tensor) -> None:
        self._transform.start(context, coded, discrete)

    def fill_gaps(self, coded: Tensor, context: Tensor) -> Tensor:
        return self._transform.fill_gaps(coded, context)

    def forget(self) -> None:
        self._transform.forget()

    @property
    def normal(self) -> bool:
        return self._transform.normal

    def make_normal(self, normal: bool) -> None:
        self._transform.normal = normal

    def log_prob_of_each(self, coded: Tensor, context: Tensor) -> Tensor:
        return self._transform.log_densities(coded, context)

    def from_noise(
        self, noise: Tensor, context: Tensor, recode: Callable[[Tensor], Tensor], memory: Memory | None = None
    ) -> Tensor:
        return self._transform.inverse(noise, context, recode, memory)

    def log_density(self, coded: Tensor, context: Tensor, memory: Memory | None = None) -> Tensor:
        return self._transform.log_density(coded, context, memory)

    def to_noise(self, coded: Tensor, context: Tensor, memory: Memory | None = None) -> Tensor:
        return self._transform(coded, context, memory)[0]

    def _log_prob(self, inputs: Tensor, context: Tensor) -> Tensor:
        return self.log_density(inputs, context)


class AffineFlow(LikelihoodFlow):
    """The likelihood of Li and Peng, E.2: five affine layers, each with three hidden layers of 50 units."""

    def __init__(self, shape: Shape) -> None:
        layers = stack(shape.columns, 5, [50] * 3, False, shape.columns, shape.dim + shape.covariates)
        super().__init__(layers, shape.columns)

    def from_noise(
        self, noise: Tensor, context: Tensor, recode: Callable[[Tensor], Tensor], memory: Memory | None = None
    ) -> Tensor:
        return self._transform.inverse(noise, context)[0]

    def _log_prob(self, inputs: Tensor, context: Tensor) -> Tensor:
        return super()._log_prob(inputs[..., 0], context)

    def transform_to_noise(self, inputs: Tensor, context: Tensor) -> Tensor:
        return super().transform_to_noise(inputs[..., 0], context)
