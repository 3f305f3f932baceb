"""A second opinion on the likelihood, for outputs that often follow an earlier one after a fixed delay.

A busy server with a fixed service time lets each job go exactly that long after the one before. Such a delay
puts a floor under an output, with a sharp peak on it, whose place moves with θ. A network needs thousands of
runs to learn that. Here the highest floor becomes one factor of a density that all outputs share.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.neural.correction import Correction, Trial
from mtsinfer.neural.floors import LAGS, Delay, detect_delays

# The floor's factor is linear between knots, which lie closest on the floor and reach sinh(_REACH) widths.
# So is the factor that reshapes the residuals' law. Their bends are penalized.
_KNOTS, _REACH, _ROUGHNESS = 27, 4.2, 0.5
_SHAPE_KNOTS, _SHAPE_ROUGHNESS = 11, 3.0
# The penalty on the features' weights, and in squared widths how far the nearness to a floor reaches.
_RIDGE, _NEAR = 1.0, 4.0
# A density is normalized on an even grid of standardized residuals. That would miss a thin peak, so within
# about _HANDOVER of its spacings from the floor a finer grid takes over.
_LOWEST, _HIGHEST, _POINTS, _HANDOVER = -4.5, 5.5, 50, 2.0
# The model takes this many outputs in all. With _MOST_RUNS near the posterior, the network finds the peaks.
_LEAST_STEPS, _MOST_STEPS, _MOST_SEARCHED, _MOST_RUNS = 400, 6000, 10_000, 3000
# Fewer outputs in a run have too little to share, and more in the data would take too long.
_LEAST_OUTPUTS, _MOST_OBSERVED = 5, 60
_ITERATIONS = 40
# In posterior standard deviations: the model is never exact, and its replicas share what it gets wrong.
_BIAS = 0.2
# An output's density costs this many passes through the network, and so many are computed at a time.
_STEP_COST, _CHUNK = 8, 1000


class Steps(NamedTuple):
    """Outputs as the model takes them. The last axis has an output's own value, and then a grid of others.

    Attributes:
        shaped: ``(n, k, 1 + points)``: the residuals' places among the knots of their law.
        floored: their places among the floor's knots, without the first outputs, which have no floor.
        offsets: the log of a wide normal density, and on the grid also of the points' weights.
        features: ``(n, k, 3, 1 + points)``: the residual, its square, and the nearness to the floor.
        conditions: ``(n, k, c)``, on which the features' weights depend.
    """

    shaped: Tensor
    floored: Tensor
    offsets: Tensor
    features: Tensor
    conditions: Tensor


class DelayModel:
    """Each output's density given θ and those before: a regression's, reshaped, times the floor's factor."""

    def __init__(self, theta: Tensor, outputs: Tensor, weights: Tensor, delays: list[Delay]) -> None:
        self.delays = delays
        self.first, self.width = min(delay.first for delay in delays), min(delay.width for delay in delays)
        self.theta_spread, self.theta_centre = torch.std_mean(theta, 0)
        designs = _designs(theta, outputs).transpose(0, 1)
        self.regression = torch.linalg.lstsq(designs, outputs.T[..., None], driver="gelsd").solution
        self.spreads = (outputs.T - (designs @ self.regression)[..., 0]).std(1).clamp(min=self.width)
        steps = self._steps(theta, outputs)
        # The floor's factor, the laws of the first and of the later residuals, and the features' weights.
        self.sizes = [_KNOTS, _SHAPE_KNOTS, _SHAPE_KNOTS, steps.conditions.shape[2] * steps.features.shape[2]]
        self._maximize(steps, weights)

    def _maximize(self, steps: Steps, weights: Tensor) -> None:
        """The penalized likelihood is concave."""
        shape, ridge = _SHAPE_ROUGHNESS * _bends(_SHAPE_KNOTS), _RIDGE * torch.eye(self.sizes[-1])
        penalty = torch.block_diag(_ROUGHNESS * _bends(_KNOTS), shape, shape, ridge).double()
        # LBFGS is slow where few steps reach a knot, so it moves in units of about a standard error.
        information = 2 * penalty + (_reached(steps) * weights.mean() + 0.01).diag()
        units = torch.linalg.cholesky(torch.linalg.inv(information)).float()
        move = torch.zeros(len(units), requires_grad=True)
        optimizer = torch.optim.LBFGS([move], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            self.values = units @ move
            total = (
                self.values.double() @ penalty @ self.values.double()
                - self._log_probs(steps).sum(1) @ weights
            )
            total.backward()
            return total

        optimizer.step(loss)
        self.values = (units @ move).detach()

    def log_prob(self, theta: Tensor, outputs: Tensor) -> Tensor:
        """Differentiable in ``theta``."""
        total, size = theta.new_empty(len(theta)), max(_CHUNK // outputs.shape[1], 1)
        for rows in (slice(start, start + size) for start in range(0, len(theta), size)):
            total[rows] = self._log_probs(self._steps(theta[rows], outputs[rows])).sum(1)
        return total

    def _steps(self, theta: Tensor, outputs: Tensor) -> Steps:
        means = torch.einsum("nkp,kp->nk", _designs(theta, outputs), self.regression[..., 0])
        each = torch.stack(
            [
                functional.pad(delay.floors(theta, outputs), (delay.first - self.first, 0), value=-1e30)
                for delay in self.delays
            ],
            -1,
        )
        # Floors within a width of each other are blended.
        shares = (each / self.width).softmax(-1)
        floors = (shares * each).sum(-1, True) - means[:, self.first :, None]
        floors = self._padded(floors / self.spreads[self.first :, None]).float().clamp(-1e3, 1e3)
        widths = (self.width / self.spreads).float()[:, None]
        grid, log_weights = _grid(floors, widths)
        own = ((outputs - means) / self.spreads).float().clamp(-1e3, 1e3)
        residuals = torch.cat([own[..., None], grid], -1)
        heights = ((residuals - floors) / widths)[:, self.first :]
        nearness = self._padded((-heights.square().clamp(max=100) / _NEAR).exp())
        count, columns = outputs.shape
        conditions = [
            torch.eye(columns).expand(count, -1, -1),
            ((theta - self.theta_centre) / self.theta_spread / 2).tanh()[:, None].expand(-1, columns, -1),
            # Which floor is the highest, where it lies, and whether the output before lay on its own.
            self._padded(shares),
            (floors / 2).tanh(),
            functional.pad(nearness[:, :-1, :1], (0, 0, 1, 0)),
        ]
        # No weight may lift a residual far beyond the grid.
        bounded = residuals.clamp(_LOWEST, _HIGHEST)
        return Steps(
            2 * (bounded - _LOWEST) / (_HIGHEST - _LOWEST) - 1,
            heights.asinh() / _REACH,
            functional.pad(log_weights, (1, 0)) - residuals.square() / 4,
            torch.stack([bounded, 0.2 * bounded.square(), nearness], 2),
            torch.cat(conditions, -1).float(),
        )

    def _padded(self, values: Tensor) -> Tensor:
        return functional.pad(values, (0, 0, self.first, 0))

    def _log_probs(self, steps: Steps) -> Tensor:
        factor, first, later, weights = self.values.split(self.sizes)
        weights = steps.conditions @ weights.view(steps.conditions.shape[2], -1)
        laws = _between_knots(first, steps.shaped[:, :1]), _between_knots(later, steps.shaped[:, 1:])
        heights = steps.offsets + (weights[..., None] * steps.features).sum(2) + torch.cat(laws, 1)
        heights = heights + self._padded(_between_knots(factor, steps.floored))
        # The floor keeps exp away from subnormal numbers, which are very slow.
        heights = heights - heights[..., 1:].detach().amax(-1, keepdim=True)
        totals = heights[..., 1:].clamp(min=-30).exp().sum(-1).log()
        return (heights[..., 0] - totals).double() - self.spreads.log()


def find_delays(trial: Trial) -> Correction | None:
    """The delay model in the network's place, if there are delays and held-out runs bear it out."""
    likelihood, runs = trial.likelihood, trial.trained
    observed, columns = likelihood.data.values, runs.outputs.shape[1]
    every = len(likelihood.coding.kept) * likelihood.rows_per_run == columns
    continuous = not likelihood.coding.cells and not likelihood.coding.log_steps.any()
    sized = columns >= _LEAST_OUTPUTS and observed.numel() <= _MOST_OBSERVED
    if not (every and continuous and sized and _LEAST_STEPS / columns <= len(runs) <= _MOST_RUNS):
        return None
    # A delay is linear in θ as the user wrote it. The runs far from the posterior show best how it moves.
    varying, spaced = runs.theta.std(0) > 0, trial.runs[:: 1 + trial.runs.outputs.numel() // _MOST_SEARCHED]
    if not (varying.any() and (delays := detect_delays(spaced.theta[:, varying], spaced.outputs))):
        return None
    weights, rows = trial.weights(runs).topk(min(len(runs), _MOST_STEPS // columns))
    theta, outputs = runs.theta[rows][:, varying], runs.outputs[rows]
    models = [DelayModel(theta, outputs, weights, delays)]
    if not trial.is_matched(models[0].log_prob(trial.tested.theta[:, varying], trial.tested.outputs)):
        return None
    for half, searched in zip(trial.halves(len(theta)), trial.halves(len(spaced)), strict=True):
        own = detect_delays(spaced.theta[searched][:, varying], spaced.outputs[searched])
        models.append(
            DelayModel(theta[half], outputs[half], weights[half], own if len(own) == len(delays) else delays)
        )

    def opinion(model: DelayModel, theta: Tensor) -> Tensor:
        each = [model.log_prob(theta[:, varying], row.expand(len(theta), -1)) for row in observed]
        return torch.stack(each).sum(0)

    cost = _STEP_COST * observed.numel()
    name = "outputs that follow earlier ones after fixed delays"
    return trial.replacement(name, [partial(opinion, each) for each in models], _BIAS**2, cost)


def _designs(theta: Tensor, outputs: Tensor) -> Tensor:
    """``(n, k, p)``: 1, θ and the outputs before."""
    earlier = functional.pad(outputs, (LAGS, 0)).unfold(1, LAGS, 1)[:, :-1]
    inputs = functional.pad(theta, (1, 0), value=1.0)[:, None].expand(-1, outputs.shape[1], -1)
    return torch.cat([inputs, earlier], -1)


def _grid(floors: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Points and log weights that integrate over the residuals, from ``(n, k, 1)`` and ``(k, 1)``."""
    spacing = (_HIGHEST - _LOWEST) / (_POINTS - 1)
    # The fine points are the factor's knots, between which it could otherwise hide a peak.
    step = 2 * _REACH / (_KNOTS - 1)
    count = math.ceil(math.asinh(3 * _HANDOVER * spacing / float(widths.min())) / step)
    angles = step * torch.arange(-count, count + 1)
    even, fine = (
        torch.linspace(_LOWEST, _HIGHEST, _POINTS).expand(*floors.shape[:2], -1),
        widths * angles.sinh(),
    )
    far, near = ((each / (_HANDOVER * spacing)).square() for each in (even - floors, fine))
    even_weights = (-spacing * torch.expm1(-far.clamp(1e-12, 30))).log()
    fine_weights = (widths * angles.cosh() * step).log() - near
    return (
        torch.cat([even, floors + fine], -1),
        torch.cat([even_weights, fine_weights.expand(len(floors), -1, -1)], -1),
    )


def _reached(steps: Steps) -> Tensor:
    """How many outputs bear on each of the model's values."""
    counts = [
        places[..., 0].clamp(-1, 1).histc(knots, -1, 1)
        for places, knots in (
            (steps.floored, _KNOTS),
            (steps.shaped[:, :1], _SHAPE_KNOTS),
            (steps.shaped[:, 1:], _SHAPE_KNOTS),
        )
    ]
    weights = steps.conditions.square().sum((0, 1))[:, None] * steps.features[..., 0].var((0, 1))
    return torch.cat([*counts, weights.flatten()])


def _bends(knots: int) -> Tensor:
    differences = torch.eye(knots).diff(n=2, dim=0)
    return differences.T @ differences


def _between_knots(heights: Tensor, places: Tensor) -> Tensor:
    """Linear between evenly spaced knots from −1 to 1, and level beyond them."""
    grid = functional.pad(places.reshape(1, 1, -1, 1), (0, 1))
    table = heights.view(1, 1, 1, -1)
    return functional.grid_sample(table, grid, padding_mode="border", align_corners=True).view_as(places)
