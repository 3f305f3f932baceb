"""Masked autoregressive flows for p(y | θ).

They take coded outputs ``(B, k, 4)``: a score, the ends of a discrete one's interval, and 1, or 0 in a gap.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from nflows.distributions import StandardNormal
from nflows.flows import Flow
from nflows.transforms import Transform
from nflows.transforms.autoregressive import AutoregressiveTransform
from torch import Tensor
from torch.nn import functional

from mtsinfer.flows.autoregressive import stack
from mtsinfer.flows.baseline import Baseline
from mtsinfer.flows.conditioner import Conditioner
from mtsinfer.flows.recurrent import Memory, RecurrentConditioner

# The network's width, and the Gaussians in a column's mixture. Larger ones gained nothing on the benchmark.
_WIDTH, _COMPONENTS = 48, 5
# Many observations show the finest features of their law, such as a sharp onset, and need more Gaussians.
_MANY_OBSERVATIONS, _MANY_COMPONENTS = 100, 12
# θ moves the outputs little compared with their noise. Magnified, its effect is learned in fewer steps.
# Past _FEW_OBSERVATIONS the runs lie so close together that magnifying it adds noise, and the gain falls.
_MAGNIFIED, _FEW_OBSERVATIONS, _GAIN_POWER = 2.5, 10, 0.4
# In residual standard deviations: no component closes in further on a repeated value.
_LEAST_SCALE = 2e-3
# These halvings of a quantile's bracket reach the precision of float32.
_BISECTIONS = 30
_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


class Shape(NamedTuple):
    """The sizes that a flow is built for.

    Attributes:
        observations: how many independent ones there are, or 0 where any number is to be served.
        steps: how many rows each of them makes.
        plain: whether the columns are independent given θ, and each has a single Gaussian.
    """

    dim: int
    columns: int
    covariates: int = 0
    observations: int = 1
    steps: int = 1
    plain: bool = False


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
        components, gain = (1, min(gain, 1.0)) if shape.plain else (components, gain)
        sizes = shape.dim, shape.columns, 3 * components
        super().__init__(
            Conditioner(*sizes, _WIDTH, shape.covariates, gain, shape.plain)
            if shape.steps == 1
            else RecurrentConditioner(*sizes, shape.covariates)
        )
        self.forget()
        self.baseline, self.normal = Baseline(shape.dim, shape.steps, shape.plain), False
        for name in ("continuous", "discrete"):
            self.register_buffer(name, torch.empty(0), persistent=False)

    @property
    def spread(self) -> Tensor:
        return self.baseline.spread

    def forget(self) -> None:
        """Go back to the baseline. The components differ just enough to part ways."""
        spaced = torch.linspace(-1, 1, self.autoregressive_net.offset.shape[1] // 3)
        start = torch.cat([torch.zeros_like(spaced), 0.2 * spaced, 0.05 * spaced.roll(2) - 0.013])
        # A single Gaussian has none to part from, and is the baseline's own.
        self.autoregressive_net.offset.data.copy_(start * (len(spaced) > 1))
        self.autoregressive_net.head.weight.data.zero_()

    def start(self, context: Tensor, coded: Tensor, discrete: Tensor) -> None:
        scores, lower, upper, seen = coded.cpu().double().unbind(-1)
        shares = torch.special.ndtr(lower).lerp(torch.special.ndtr(upper), torch.rand_like(scores))
        targets = torch.where(discrete, torch.special.ndtri(shares.clamp(1e-9, 1 - 1e-9)), scores)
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
        log_weights, means, scales = self._components(parameters)
        lower, upper = (
            (log_weights.exp() * torch.special.ndtr((end - means) / scales)).sum(0) for end in ends[1:3]
        )
        noise = torch.special.ndtri(lower.lerp(upper, torch.rand_like(lower)).clamp(1e-6, 1 - 1e-6)).T
        return noise, self._log_density(ends, parameters) + (0.5 * noise.square() + _LOG_ROOT_TAU).sum(-1)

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
            residual = _quantile(noise[:, column], *self._components(parameters[:, column]))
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

    def _components(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, means, log_scales = parameters.chunk(3)
        log_weights, scales = logits.log_softmax(0), _LEAST_SCALE + log_scales.clamp(-12, 8).exp()
        if not self.normal:
            return log_weights, means, scales
        mean = (log_weights.exp() * means).sum(0, True)
        variance = (log_weights.exp() * (scales.square() + (means - mean).square())).sum(0, True)
        return torch.zeros_like(mean), mean, variance.sqrt()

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
        for columns, term in ((self.continuous, _log_normal), (self.discrete, _log_interval)):
            if len(columns):
                whole = len(columns) == ends.shape[1]
                log_weights, means, scales = self._components(parameters if whole else parameters[:, columns])
                own = ends if whole else ends[:, columns]
                terms = log_weights + term(own, means, scales)
                # The floor keeps exp away from subnormal numbers, which are very slow.
                peak = terms.detach().amax(0)
                total = total + (own[3] * (peak + (terms - peak).clamp(min=-30).exp().sum(0).log())).sum(0)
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


def _quantile(noise: Tensor, log_weights: Tensor, means: Tensor, scales: Tensor) -> Tensor:
    """Where the mixture's distribution function is Φ(noise). Its components' own quantiles bracket that."""
    low, high = (means + scales * noise).aminmax(dim=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = (log_weights.exp() * torch.special.ndtr((middle - means) / scales)).sum(
            0
        ) < torch.special.ndtr(noise)
        low, high = middle.where(below, low), high.where(below, middle)
    return low


def _log_normal(ends: Tensor, means: Tensor, scales: Tensor) -> Tensor:
    return -0.5 * ((ends[0] - means) / scales).square() - scales.log() - _LOG_ROOT_TAU


def _log_interval(ends: Tensor, means: Tensor, scales: Tensor) -> Tensor:
    """log(Φ(b) − Φ(a)), with Φ(z) ≈ sigmoid(z √(8/π + z²/4)): close, fast, and stable in both tails."""
    standard = (ends[1:3, None] - means) / scales
    lower, upper = standard * (8 / math.pi + 0.25 * standard.square()).sqrt()
    width = ((ends[2] - ends[1]) / scales).clamp(min=1e-6)
    # The second bound holds exactly, and takes over where rounding has lost the difference.
    gap = torch.maximum(upper - lower, 1.59 * width).clamp(max=30)
    tails = functional.softplus(lower.clamp(min=-30)) + functional.softplus((-upper).clamp(min=-30))
    return (-torch.expm1(-gap)).log() - tails
