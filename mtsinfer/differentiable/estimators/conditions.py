"""Numerical checks of what the estimators assume. Each returns the fault that it found, or None."""

import dataclasses
from typing import TypeVar

import torch
from torch import Tensor

from mtsinfer.approximation.newton import inside
from mtsinfer.approximation.projections import Box
from mtsinfer.differentiable.estimators.batch import Sample
from mtsinfer.differentiable.estimators.conditional import Conditional
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.marginals import log_rest
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Combination, Coordinate, grid
from mtsinfer.differentiable.estimators.precision import HALFWAY, finite_or_lowest

_Kind = TypeVar("_Kind", Coordinate, Combination)

# The survey's grid, which reaches far past any draw.
_SURVEY_POINTS = 129
_SURVEY_EXTENT = 30.0
# So many points from its middle lies about one sd.
_POINTS_PER_SD = 14
# The relative difference that rounding explains between neighbouring outputs...
_ROUNDING = 1e-13
# ...and from a straight line.
_LINE_ROUNDING = 1e-14
# The probability on which the output may turn back...
_TURNING_MASS = 1e-9
# ...or be flat, as a saturating one is far out.
_FLAT_MASS = 1e-4
# An output is affine if its slope is constant to this share, so that the closed form is as good as a root.
_CURVING = 1e-9

# A path in θ changes a typical log density by about this.
_PATH_CHANGE = 0.1
# Where θ has next to no effect, it is at most so many times half the size of θ.
_LONGEST_PATH = 20
# Over this share of a path, a correct gradient explains the change of the density...
_SHORT_PATH = 1e-3
# ...up to this share of that change...
_RELATIVE_SLACK = 0.02
# ...plus this share of the density's peak.
_ABSOLUTE_SLACK = 1e-7
# A kink may spoil that for this share of the pairs.
_KINKED_SHARE = 0.1
# A path in θ is cut into sections, and the worst is cut again: 8⁷ times finer, a kink is gone.
_SECTIONS = 8
_ZOOMS = 7
# Only so many of the worst paths are magnified.
_ZOOMED_PATHS = 32
# A jump below this share of the density's peak is harmless.
_HARMLESS_JUMP = 1e-3

# A quadrature must agree with a finer one to this in its logarithm: a thousandth of a draw's weight.
_QUADRATURE_ERROR = 1e-3
# GLR's weights are integrated on a grid that reaches into a Cauchy's tails.
_BOUNDARY_POINTS = 801
_BOUNDARY_EXTENT = 1e4
# The trapezoid rule on it errs by less than this share, and a boundary term by more.
_BOUNDARY_SHARE = 0.02

# So many independent groups give the standard error of the density's integral...
_GROUPS = 32
# ...over so many bins...
_BINS = 16
# ...between these quantiles. The tails are left out, since their bins would be too wide to integrate.
_QUANTILES = (0.04, 0.96)
# A right model must hardly ever be refused: an integral may be off by so many standard errors...
_STANDARD_ERRORS = 5
# ...plus this much probability...
_PROBABILITY_SLACK = 0.01
# ...plus the probability of so many outputs.
_OUTPUTS_SLACK = 4


def survey(
    model: CheckedModel, pivot: _Kind, x: Tensor, thetas: Tensor, context: Tensor | None
) -> tuple[_Kind, float] | str:
    """Follow the output along a pivot from the draws x ``(N, n)``, at a θ and a context for each.

    Returns the pivot, marked if affine, with the spread that it gives the output; or why it cannot serve.
    """
    points, lengths = grid(pivot, _SURVEY_POINTS, _SURVEY_EXTENT, x)
    line = pivot.placed(x[:, None].unbind(-1), points.expand(len(x), -1))
    context = None if context is None else context[:, None]
    outputs = model.output(line, thetas[:, None], context).expand(len(x), -1)
    mass = finite_or_lowest(model.log_prob(line, thetas[:, None]) + pivot.log_jacobian(line) + lengths.log())
    mass = mass.softmax(-1).nan_to_num(0.0)
    mass = torch.minimum(mass[:, 1:], mass[:, :-1])
    rises = outputs.diff()
    rounding = _ROUNDING * (outputs[:, 1:].abs() + outputs[:, :-1].abs())
    rising = (mass * (rises > rounding)).sum(-1)
    falling = (mass * (rises < -rounding)).sum(-1)
    if torch.minimum(rising, falling).max() > _TURNING_MASS:
        return "the output is not monotone in it, so that its derivative vanishes somewhere"
    if (mass * ~(rises.abs() > 0)).sum(-1).mean() > _FLAT_MASS:
        return "the output's derivative in it vanishes, or is undefined, over a whole range"
    centre = _SURVEY_POINTS // 2
    middle = outputs[:, centre, None]
    offsets = points - points[centre]
    slope = rises[:, centre, None] / offsets[centre + 1]
    slack = (_CURVING * slope.abs() + _LINE_ROUNDING * middle.abs() / offsets[centre + 1]) * offsets.abs()
    affine = bool(
        ((outputs - (middle + slope * offsets)).abs() <= slack + _LINE_ROUNDING * outputs.abs()).all()
    )
    spreads = outputs[:, centre + _POINTS_PER_SD] - outputs[:, centre - _POINTS_PER_SD]
    return dataclasses.replace(pivot, affine=affine), float(spreads.abs().median())


def gradient_fault(
    estimator: Conditional, theta: Tensor, box: Box, context: Tensor | None, count: int
) -> str | None:
    """Check that G₁ integrates to G₂ along short paths in θ, for ``count`` pairs of a draw and an output.

    Where it does not, the worst section is magnified: a kink fades away, and a jump or a pole stays.
    """
    model = estimator.model

    def simulate(thetas: Tensor) -> tuple[Tensor, Tensor]:
        x = model.sample(thetas, 1)[:, 0]
        return x, model.output(x.unbind(-1), thetas, context)

    here = theta.expand(count, -1)
    scores = _along(estimator, *simulate(here), context, here[:, None])[1][:, 0]
    widest = 0.5 * theta.abs().clamp(min=(box.upper - box.lower).clamp(max=1.0))
    typical = (
        scores.abs().mean(0).minimum(2 * scores.abs().median(0).values.where(scores.ne(0).all(0), torch.inf))
    )
    radius = (_PATH_CHANGE / typical).where(typical > 0, widest).minimum(_LONGEST_PATH * widest)
    move = radius * (2 * torch.rand_like(here) - 1).sign() * (0.5 + torch.rand_like(here) / 2)
    start = inside(box, theta, -move, HALFWAY)
    end = inside(box, theta, move, HALFWAY)
    x, y = simulate(start)

    gap, change, _ = _gaps(estimator, x, y, context, torch.stack([start, start.lerp(end, _SHORT_PATH)], 1))
    if (gap > _RELATIVE_SLACK * change + _ABSOLUTE_SLACK).double().mean() > _KINKED_SHARE:
        return (
            "automatic differentiation disagrees with finite differences in theta, "
            "as it does after detach, item, torch.tensor, NumPy or rounding"
        )
    shares = torch.linspace(0, 1, _SECTIONS + 1).to(theta)[:, None]
    scale = None
    for _ in range(_ZOOMS):
        path = start[:, None].lerp(end[:, None], shares)
        gap, _, scale = _gaps(estimator, x, y, context, path, scale)
        worst, section = gap.max(-1)
        if worst.max() < _HARMLESS_JUMP:
            return None
        kept = worst.topk(min(_ZOOMED_PATHS, len(worst))).indices
        start = path[kept, section[kept]]
        end = path[kept, section[kept] + 1]
        x = x[kept]
        y = y[kept]
        scale = scale[kept]
        context = None if context is None else context[kept]
    return (
        "the density given the other latents jumps or has a pole that moves with theta (the boundary of a "
        "bounded latent, a threshold in the output or a vanishing derivative), "
        "and its gradient would miss that term"
    )


def marginal_fault(estimator: Conditional, x: Tensor, theta: Tensor) -> str | None:
    """Check the quadrature over the pivot, where one is needed, against a finer one."""
    model = estimator.model
    pivot = estimator.pivot
    coarse, fine = (log_rest(model, pivot, x.unbind(-1), theta, finer) for finer in (False, True))
    if (coarse - fine).abs().max() < _QUADRATURE_ERROR:
        return None
    return (
        "its density cannot be integrated accurately (return independent latents as a list of distributions)"
    )


def boundary_fault(estimator: Glr, x: Tensor, theta: Tensor, context: Tensor | None) -> str | None:
    """Check the integration by parts behind the GLR weights along the pivot, from the draws x ``(N, n)``."""
    points, lengths = grid(estimator.pivot, _BOUNDARY_POINTS, _BOUNDARY_EXTENT, x)
    line = estimator.pivot.placed(x[:, None].unbind(-1), points.expand(len(x), -1))
    _, weights, integrals = estimator.weights(
        line, theta, None if context is None else context[:, None], True
    )
    assert integrals is not None
    density = (estimator.model.log_prob(line, theta) + estimator.pivot.log_jacobian(line)).exp()
    terms = ((density * lengths)[..., None] * weights).nan_to_num(0.0, 0.0, 0.0)
    integrals = integrals.nan_to_num(0.0, 0.0, 0.0)
    gaps = (terms.cumsum(1) - terms / 2 - integrals).abs().amax(1).maximum(terms.sum(1).abs())
    if (gaps / integrals.abs().amax(1)).nan_to_num(0.0).mean(0).max() < _BOUNDARY_SHARE:
        return None
    return (
        "GLR's boundary terms do not vanish, because it is bounded, or its density or the output has a kink"
    )


def distribution_fault(
    estimator: Conditional, theta: Tensor, context: Tensor | None, count: int
) -> str | None:
    """Compare the estimated density's integrals with the frequencies of ``count`` simulated outputs."""
    model = estimator.model
    groups = _GROUPS
    bins = _BINS
    outputs = model.output(model.sample(theta[None], count)[0].unbind(-1), theta[None], context).sort().values
    if not outputs.isfinite().all():
        return "some simulated outputs are not finite"
    places = (count * torch.linspace(*_QUANTILES, bins + 1)).long()
    edges = outputs[places]
    frequencies = (places[1:] - places[0]).to(theta) / count
    shares = (torch.arange(2).to(theta) + torch.rand(groups, bins, 1).to(theta)) / 2
    nodes = (edges[:-1, None] + edges.diff()[:, None] * shares).flatten(1)
    sample = Sample.of(nodes, None if context is None else context.expand(2 * bins, -1))
    batch = estimator.batch(theta.expand(groups, -1), sample, count // groups, gradient=False)
    masses = (batch.log_density.exp().reshape(groups, bins, 2).mean(-1) * edges.diff()).cumsum(-1)
    error = (masses.var(0) / groups + frequencies * (1 - frequencies) / count).sqrt()
    slack = _STANDARD_ERRORS * error + _PROBABILITY_SLACK + _OUTPUTS_SLACK / count
    if ((masses.mean(0) - frequencies).abs() <= slack).all():
        return None
    return "the estimated density disagrees with the simulated outputs (check latent's log_prob and support)"


def _along(
    estimator: Conditional, x: Tensor, y: Tensor, context: Tensor | None, path: Tensor
) -> tuple[Tensor, Tensor]:
    """log G₂ ``(N, S)`` and its gradient ``(N, S, d)`` for N pairs, each at its own S values of θ."""
    pairs, steps, _ = path.shape
    x = x.repeat_interleave(steps, 0)
    y = y.repeat_interleave(steps)
    sample = Sample.of(y[:, None], None if context is None else context.repeat_interleave(steps, 0)[:, None])
    batch = estimator.average(x[:, None, None].unbind(-1), y.new_zeros(()), path.flatten(0, 1), sample)
    return batch.log_density.reshape(pairs, steps), batch.ratio.reshape(pairs, steps, -1)


def _gaps(
    estimator: Conditional,
    x: Tensor,
    y: Tensor,
    context: Tensor | None,
    path: Tensor,
    scale: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """For each section of each path: |ΔG₂ − ∫G₁| and |ΔG₂| over exp(scale), by default G₂'s peak."""
    log_density, scores = _along(estimator, x, y, context, path)
    scale = log_density.amax(1, keepdim=True) if scale is None else scale
    density = (log_density - scale).exp().nan_to_num(0.0)
    gradient = density[..., None] * scores
    integral = ((gradient[:, 1:] + gradient[:, :-1]) / 2 * path.diff(dim=1)).sum(-1)
    return (density.diff() - integral).abs(), density.diff().abs(), scale
