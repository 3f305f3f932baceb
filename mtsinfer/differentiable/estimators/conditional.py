"""Conditional Monte Carlo: p(y; θ) = E f(x* | the rest) / |∂g/∂x|, at the pivot's root x* of g = y."""

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators import marginals
from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.estimators.latents import Columns
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Coordinate, Pivot
from mtsinfer.differentiable.estimators.precision import derivative, finite_or_lowest
from mtsinfer.differentiable.estimators.roots import find_roots

# A root costs about as much as this many closed forms.
_ROOT_COST = 8
# Costs are stated for up to this many latents. Where each evaluation touches more, they grow in proportion.
_FEW_LATENTS = 4
# Below this logarithm, exp is slow and gives next to nothing.
_LEAST_LOG_TERM = -700
# Beyond these two, the square of a term would underflow and that of a root overflow.
_LEAST_TERM = 1e-150
_LARGEST_ROOT = 1e150
# A Newton step from a true root is shorter than this share of the pivot's spread.
_LONGEST_POLISH = 1e-2


class Conditional:
    """Unbiased for the density and its gradient where the output is monotone in the pivot. Never negative."""

    name = "conditional"

    def __init__(self, model: CheckedModel, pivot: Pivot) -> None:
        self.model = model
        self.pivot = pivot
        # With no other latent to average over, one evaluation is the density itself.
        self.exact = model.size == 1
        # A closed form for one latent evaluates the others once for all observations.
        alone = pivot.affine and isinstance(pivot, Coordinate)
        self.breadth = 1 if alone else max(model.size // _FEW_LATENTS, 1)

    def work(self, sample: Sample) -> int:
        """What one draw costs, in evaluations of a closed form."""
        return len(sample) * self.breadth * (1 if self.pivot.affine else _ROOT_COST)

    def batch(
        self, theta: Tensor, sample: Sample, count: int, shared: bool = False, gradient: bool = True
    ) -> Batch:
        """Average over ``count`` draws for each θ ``(P, d)``; ``shared`` ones use the same random numbers."""
        if isinstance(self.pivot, Coordinate) or not self.model.latent_varies or count == 1:
            return self._one_net(theta, sample, count, shared, gradient, centred=False)[0]
        # Where θ moves many latents, the mean score of the rest is most of the gradient's noise, and the
        # same for all observations. Its expectation is zero, so it is taken off. Each half of the draws gets
        # the other half's, which is independent of it and so adds no bias.
        (first, first_score), (second, second_score) = (
            self._one_net(theta, sample, half, shared, gradient, centred=gradient)
            for half in (count // 2, count - count // 2)
        )
        return first.less(second_score).averaged(second.less(first_score))

    def _one_net(
        self, theta: Tensor, sample: Sample, count: int, shared: bool, gradient: bool, centred: bool
    ) -> tuple[Batch, Tensor]:
        """The batch from one net of draws, and if ``centred`` the rest's mean score ``(P, d)``."""
        plain = (self.pivot.index,) if isinstance(self.pivot, Coordinate) else ()
        x, log_weight = self.model.draw(theta, 1 if self.exact else count, shared, plain)
        log_weight = log_weight.expand(x.shape[:2])
        score = theta.new_zeros(len(theta), 0)
        if centred:
            log_rest, score = marginals.with_score(self.model, self.pivot, x, theta, log_weight.exp() / count)
        else:
            log_rest = marginals.log_rest(self.model, self.pivot, x.unbind(-1), theta[:, None])
        columns = x[:, None].unbind(-1)
        offset = (log_weight - log_rest)[:, None]
        chunks = sample.chunks(x.shape[0] * x.shape[1] * self.breadth)
        batches = [self.average(columns, offset, theta, chunk, gradient) for chunk in chunks]
        return Batch.joined(batches), score

    def average(
        self, x: Columns, offset: Tensor, theta: Tensor, sample: Sample, gradient: bool = True
    ) -> Batch:
        """The mean of exp(``offset``) · f(x*, the rest) / |∂g/∂x| over given draws, all ``(P, 1, N)``."""
        # Each observation gets its own copy of θ, so that one backward pass yields all their gradients. Where
        # a draw of no weight overflows and spoils the sum, each pair gets its own, and that draw is left out.
        for copies in (1, x[0].shape[-1]):
            leaf = theta.detach()[:, None, None].expand(-1, len(sample), copies if gradient else 1, -1)
            leaf = leaf.clone().requires_grad_() if gradient else leaf[:, :1]
            with torch.set_grad_enabled(gradient):
                log_terms, valid = self._log_terms(x, leaf, sample)
            logs = finite_or_lowest(log_terms.detach() + offset).where(valid, -torch.inf)
            log_scale = logs.amax(-1)
            terms = (logs - log_scale.nan_to_num(neginf=0.0)[..., None]).clamp(min=_LEAST_LOG_TERM).exp()
            terms = terms.where(terms > _LEAST_TERM, 0.0) / logs.shape[-1]
            slopes = (
                derivative(log_terms, leaf, terms) if gradient else leaf.new_zeros(*log_scale.shape, 1, 0)
            )
            if slopes.isfinite().all():
                break
        return Batch(
            log_scale, terms.sum(-1), slopes.nan_to_num(0.0, 0.0, 0.0).sum(-2), terms.square().sum(-1)
        )

    def _log_terms(self, x: Columns, theta: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        """log f(x*, the rest) / |∂g/∂x| ``(P, T, N)``, differentiable in θ, and where a root exists."""
        pivot = self.pivot
        y = sample.values[..., None]
        context = None if sample.context is None else sample.context[:, :, None]
        solve = self._closed_form if self.pivot.affine else self._root
        root, slope = solve(x, theta, y, context)
        with self.model.guarded():
            latent = self.model.latent(theta)
            solved = pivot.placed(x, root)
            valid = latent.contains(solved) & (root.abs() < _LARGEST_ROOT)
            if not valid.all():
                solved = pivot.placed(x, root.where(valid, pivot.own(x)))
            log_density = latent.log_prob(solved) + pivot.log_jacobian(solved)
        return log_density - slope.abs().log(), valid

    def _closed_form(
        self, x: Columns, theta: Tensor, y: Tensor, context: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        first, second = self.pivot.at(y.new_tensor([0.0, 1.0]))
        low, high = (
            self.model.output(self.pivot.placed(x, end.expand_as(x[0])), theta, context)
            for end in (first, second)
        )
        slope = (high - low) / (second - first)
        return first + (y - low) / slope, slope

    def _root(self, x: Columns, theta: Tensor, y: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        position = self._positions(x, theta, y, context)
        found = position.isfinite()
        position = position.where(found, 0.0)
        start = self.pivot.at(position)
        # One Newton step polishes the root, and gives it the derivative of the implicit function.
        value, slope = self._value_and_slope(x, start.detach(), theta, context, keep=False)
        step = (y - value) / slope
        # A long step means that the output jumps over y.
        found &= step.abs() <= _LONGEST_POLISH * (
            self.pivot.at(position + 0.5) - self.pivot.at(position - 0.5)
        )
        root = start + step.where(found, 0.0)
        slope = self._value_and_slope(x, root, theta, context, keep=theta.requires_grad)[1]
        return root.where(found, torch.nan), slope

    def _value_and_slope(
        self, x: Columns, point: Tensor, theta: Tensor, context: Tensor | None, keep: bool
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point if point.requires_grad else point.detach().requires_grad_()
            value = self.model.output(self.pivot.placed(x, point), theta, context)
            return value, derivative(value, point, keep=keep)

    @torch.no_grad()
    def _positions(self, x: Columns, theta: Tensor, y: Tensor, context: Tensor | None) -> Tensor:
        shape = torch.broadcast_shapes(x[0].shape, y.shape)
        targets = y.expand(shape).flatten()
        columns = [column.flatten() for column in x]
        draws = torch.arange(x[0].numel()).reshape(x[0].shape).expand(shape).flatten()
        # θ and the context are the same for all draws of one observation.
        thetas = theta[:, :, 0].expand(*shape[:2], -1).flatten(0, 1)
        contexts = None if context is None else context[:, :, 0].expand(*shape[:2], -1).flatten(0, 1)

        def residual(position: Tensor, which: Tensor) -> Tensor:
            row = which // shape[-1]
            draw = draws.index_select(0, which)
            point = self.pivot.placed(
                [column.index_select(0, draw) for column in columns], self.pivot.at(position)
            )
            known = None if contexts is None else contexts.index_select(0, row)
            return self.model.output(point, thetas.index_select(0, row), known) - targets[which]

        return find_roots(residual, targets).reshape(shape)
