"""The values that parameters may take, and the map from all of Rⁿ onto them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import StickBreakingTransform
from torch.quasirandom import SobolEngine

from mtsinfer.priors.circle import TURN, best_cut, log_share, other_winding

# A constant or a listed value is still itself after this much relative rounding, which float32 brings.
_ROUNDING, _UNDERFLOW = 2e-7, 1e-37
# A density is averaged over a discrete value's interval at this many points.
_NODES = 64


class Levels(NamedTuple):
    """The values of a discrete parameter.

    Attributes:
        values: in rising order. Without any, they are all the whole numbers between the bounds.
        labels: a name for each value, if the values only number categories.
    """

    values: Sequence[float] = ()
    labels: Sequence[str] = ()

    def position(self, theta: Tensor) -> Tensor:
        """The nearest whole number, or the place of the nearest listed value."""
        if not self.values:
            return theta.round()
        values = theta.new_tensor(self.values)
        return torch.bucketize(theta.detach().contiguous(), (values[1:] + values[:-1]) / 2).to(theta)

    def value(self, position: Tensor) -> Tensor:
        if not self.values:
            return position.round() + 0.0  # The sum turns -0.0 into 0.0.
        return position.new_tensor(self.values)[position.round().long().clamp(0, len(self.values) - 1)]

    def label(self, value: float) -> str:
        return self.labels[round(value)] if self.labels else f"{value:.7g}"


@dataclass(frozen=True)
class Support:
    """A box with bounds ``lower`` and ``upper`` (float64, ``(d,)``, perhaps infinite), or the simplex.

    An interval is reached through the normal distribution function, which turns a uniform prior into a
    standard normal one, and a half-line through the exponential. Each value of a ``discrete`` parameter
    stands for an interval of length 1, so that a density there is its probability. A parameter whose bounds
    are equal is a constant, and has no unconstrained coordinate.

    The two bounds of a ``periodic`` parameter are one point. Its coordinate winds around that circle, so a
    density passes the seam smoothly. Near the seam two windings share each point's mass.
    """

    lower: Tensor
    upper: Tensor
    simplex: bool = False
    discrete: Mapping[int, Levels] = field(default_factory=dict)
    periodic: Sequence[int] = ()

    @classmethod
    def joined(cls, parts: Sequence["Support"]) -> "Support":
        discrete: dict[int, Levels] = {}
        periodic: list[int] = []
        start = 0
        for part in parts:
            periodic += [start + index for index in part.periodic]
            discrete |= {start + index: levels for index, levels in part.discrete.items()}
            start += len(part.lower)
        lower, upper = torch.cat([part.lower for part in parts]), torch.cat([part.upper for part in parts])
        return cls(lower, upper, any(part.simplex for part in parts), discrete, tuple(periodic))

    def __getitem__(self, columns: Sequence[int]) -> "Support":
        discrete = {new: self.discrete[old] for new, old in enumerate(columns) if old in self.discrete}
        periodic = tuple(new for new, old in enumerate(columns) if old in self.periodic)
        return Support(self.lower[list(columns)], self.upper[list(columns)], False, discrete, periodic)

    @cached_property
    def varying(self) -> Tensor:
        """Marks the parameters that are no constants."""
        return self.lower < self.upper

    @cached_property
    def continuous(self) -> Tensor:
        return self.varying.index_fill(0, torch.tensor(list(self.discrete), dtype=torch.long), False)

    @cached_property
    def plain(self) -> bool:
        """Whether all parameters are continuous."""
        return bool(self.continuous.all())

    @cached_property
    def circular(self) -> Tensor:
        """Marks the periodic parameters."""
        columns = torch.tensor(list(self.periodic), dtype=torch.long)
        return torch.zeros_like(self.varying).index_fill(0, columns, True)

    @property
    def free_dim(self) -> int:
        """The number of unconstrained coordinates."""
        return int(self.varying.sum()) - self.simplex

    def contains(self, theta: Tensor, slack: float = 0.0) -> Tensor:
        """``slack`` forgives that much relative rounding past a bound."""
        room = slack * theta.abs() if slack else 0.0
        inside = (theta + room >= self.lower.to(theta.device)) & (theta - room <= self.upper.to(theta.device))
        if not self.plain:
            nearest = self._snapped(self._positions(theta.nan_to_num()))
            inside = inside.where(
                self.continuous, (theta - nearest).abs() <= _ROUNDING * nearest.abs() + _UNDERFLOW
            )
        inside = (inside & theta.isfinite()).all(-1)
        return inside & ((theta.sum(-1) - 1).abs() < 1e-5) if self.simplex else inside

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """Map ``(..., free_dim)`` to θ; also return log |∂θ/∂free|. Differentiable."""
        if self.simplex:
            theta = StickBreakingTransform()(free)
            return theta, StickBreakingTransform().log_abs_det_jacobian(free, theta)
        interval, half_line, anchor, reach = self._pieces(free)
        grown = torch.where(half_line, free, 0.0).clamp(max=80.0).exp()
        unit = torch.where(
            interval, 0.5 * torch.erfc(-free / math.sqrt(2)), torch.where(half_line, grown, free)
        )
        log_slope = torch.where(interval, -0.5 * (free**2 + math.log(2 * math.pi)), free * half_line)
        if self.periodic:
            unit = torch.where(self._winds(free), (free / TURN + 0.5) % 1, unit)
            log_slope = torch.where(self._winds(free), log_share(free) - math.log(TURN), log_slope)
        theta = anchor + reach * unit
        if not self.plain:
            blank = theta.new_zeros(*theta.shape[:-1], len(self.lower))
            theta = self._snapped(blank.index_copy(-1, self.varying.nonzero()[:, 0], theta))
        return theta, (log_slope + reach.abs().log()).sum(-1)

    def unconstrain(self, theta: Tensor, places: Tensor | None = None) -> Tensor:
        """The inverse of :meth:`constrain`. A point on a bound maps to a large finite value.

        Args:
            places: for each discrete parameter, where to go between 0 and 1 in its value's interval. By
                default that is the middle.
        """
        if self.simplex:
            return StickBreakingTransform().inv(theta)
        if not self.plain:
            theta = self._positions(theta)
            if places is not None:
                theta[..., list(self.discrete)] += places - 0.5
            theta = theta[..., self.varying]
        interval, half_line, anchor, reach = self._pieces(theta)
        unit, limits = (theta - anchor) / reach, torch.finfo(theta.dtype)
        probit = torch.special.ndtri(unit.clamp(limits.tiny, 1 - limits.eps))
        free = torch.where(interval, probit, torch.where(half_line, unit.clamp(min=limits.tiny).log(), unit))
        return torch.where(self._winds(free), TURN * (unit % 1 - 0.5), free) if self.periodic else free

    def scatter(self, theta: Tensor) -> Tensor:
        """:meth:`unconstrain`, to random places. Draws of θ become draws of the unconstrained density."""
        places = torch.rand(len(theta), len(self.discrete), dtype=theta.dtype) if self.discrete else None
        free = self.unconstrain(theta, places)
        if not self.periodic:
            return free
        stays = torch.rand_like(free).log() < log_share(free)
        return free.where(stays | ~self._winds(free), other_winding(free))

    def log_density(self, free_log_prob: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
        """The density at ``theta`` ``(n, d)`` that ``free_log_prob`` gives through the free coordinates."""

        def at(places: Tensor | None) -> Tensor:
            free = self.unconstrain(theta, places)
            density = self.folded(free_log_prob, free) - self.constrain(free)[1]
            if not self.periodic:
                return density
            # The windings are summed already, so the slope must not count the share of one.
            return density + log_share(free).where(self._winds(free), 0.0).sum(-1)

        if not self.discrete:
            return at(None)
        nodes = SobolEngine(len(self.discrete)).draw(_NODES, dtype=torch.float64) + 0.5 / _NODES
        return torch.stack([at(places) for places in nodes]).logsumexp(0) - math.log(_NODES)

    def wrapped(self, theta: Tensor, middle: Tensor | None = None) -> Tensor:
        """θ with each periodic parameter moved by whole turns, into its range or to around ``middle``."""
        if not self.periodic:
            return theta
        circular = self.circular.to(theta.device)
        period = (self.upper - self.lower).to(theta).where(circular, 1.0)
        start = self.lower.to(theta) if middle is None else middle - period / 2
        start = start.where(circular, 0.0)
        return torch.where(circular, start + (theta - start) % period, theta)

    def mean(self, theta: Tensor) -> Tensor:
        """Of draws ``(n, d)``. For a periodic parameter it is the direction of their mean on the circle."""
        if not self.periodic:
            return theta.mean(0)
        radius = (self.upper - self.lower) / math.tau
        angles = theta / radius
        direction = radius * torch.atan2(angles.sin().mean(0), angles.cos().mean(0))
        return self.wrapped(direction.where(self.circular, theta.mean(0)))

    def unrolled(self, theta: Tensor) -> Tensor:
        """Draws ``(n, d)`` with each circle cut open where that spreads them least, as for a table or a plot.

        Their :meth:`mean` keeps its value, so some may lie beyond a bound.
        """
        if not self.periodic:
            return theta
        middle = self.mean(theta)
        for column in self.periodic:
            period = float(self.upper[column] - self.lower[column])
            turns = ((theta[:, column] - middle[column]) / period + 0.5) % 1
            middle[column] += period * ((best_cut(turns) + 0.5) % 1 - 0.5)
        return self.wrapped(theta, middle)

    def folded(self, free_log_prob: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
        """``free_log_prob`` summed over all the coordinates that have a share in the same θ as ``free``."""
        if not self.periodic:
            return free_log_prob(free)
        windings = [self.on_one_winding(free, torch.zeros_like(free))]
        for moved in torch.eye(free.shape[-1], dtype=torch.bool)[self._winds(free)]:
            windings += [each.where(~moved, other_winding(each)) for each in windings]
        return torch.stack([free_log_prob(each) for each in windings]).logsumexp(0)

    def on_one_winding(self, free: Tensor, near: Tensor) -> Tensor:
        """Other coordinates of the same θ as ``free``, as close as possible to those of ``near``."""
        return free - TURN * ((free - near) / TURN).round() * self._winds(free) if self.periodic else free

    def round_inside(self, theta: Tensor, dtype: torch.dtype) -> Tensor:
        """Cast θ to ``dtype`` without letting the rounding put a continuous value on or past a bound."""
        lower, upper = self.lower.to(theta.device, dtype), self.upper.to(theta.device, dtype)
        # The margin keeps a bound of zero clear of subnormal numbers, which some processors flush.
        margin = torch.finfo(dtype).tiny
        inside = theta.to(dtype).clamp(lower.nextafter(upper) + margin, upper.nextafter(lower) - margin)
        return inside if self.plain else inside.where(self.continuous, theta.to(dtype))

    def _winds(self, like: Tensor) -> Tensor:
        """Marks the unconstrained coordinates of the periodic parameters."""
        return self.circular[self.varying].to(like.device)

    def _positions(self, theta: Tensor) -> Tensor:
        positions = theta.clone()
        for column, levels in self.discrete.items():
            positions[..., column] = levels.position(theta[..., column].detach())
        return positions

    def _snapped(self, positions: Tensor) -> Tensor:
        theta = positions.where(self.varying, self.lower.to(positions))
        for column, levels in self.discrete.items():
            value = levels.value(positions[..., column].detach())
            theta[..., column] = value.clamp(float(self.lower[column]), float(self.upper[column]))
        return theta

    @cached_property
    def _ends(self) -> tuple[Tensor, Tensor]:
        lower, upper = self.lower.clone(), self.upper.clone()
        for column, levels in self.discrete.items():
            lower[column] = levels.position(lower[column]) - 0.5
            upper[column] = levels.position(upper[column]) + 0.5
        return lower[self.varying], upper[self.varying]

    def _pieces(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """θ = anchor + reach · unit, where unit lies in (0, 1), (0, ∞) or R."""
        lower, upper = (end.to(like) for end in self._ends)
        below, above = lower.isfinite(), upper.isfinite()
        anchor = torch.where(below, lower, torch.where(above, upper, 0.0))
        reach = torch.where(below & above, upper - lower, torch.where(above, -1.0, 1.0).to(like))
        return below & above, below ^ above, anchor, reach


def support_of(lower: Tensor, upper: Tensor, whole: Tensor | bool = False, periodic: bool = False) -> Support:
    """A box in which the parameters marked ``whole`` take only whole numbers, or all are ``periodic``."""
    columns = (whole & (lower < upper)).nonzero()[:, 0].tolist()
    return Support(
        lower, upper, discrete=dict.fromkeys(columns, Levels()), periodic=tuple(range(len(lower) * periodic))
    )
