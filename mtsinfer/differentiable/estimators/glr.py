"""The generalized likelihood ratio estimators, G₂ = 1{g ≤ y} w₂ and G₁ = 1{g ≤ y} w₁.

With A[w] = (1/f) ∂/∂x (f w / (∂g/∂x)) along the pivot x, w₂ = A[1] and w₁ = ∂w₂/∂θ + w₂ ∂log f/∂θ − A[w₂
∂g/∂θ].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.batch import Batch, Sample
from mtsinfer.differentiable.estimators.latents import Columns
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Pivot
from mtsinfer.differentiable.estimators.precision import derivative

# A draw's weights, with their second derivatives, cost about as much as this many closed forms.
_WEIGHTS_COST = 8
# The outputs' median only chooses the less noisy side, so a few draws find it well enough.
_MEDIAN_DRAWS = 5


class Weights(NamedTuple):
    """For each draw: g, and w₁ with w₂ after it ``(..., d + 1)``.

    ``integrals`` holds ∫ f w dx up to the draw.
    """

    outputs: Tensor
    weights: Tensor
    integrals: Tensor | None


class Glr:
    """Unbiased where f / (∂g/∂x) is smooth and vanishes at both ends of the pivot's range.

    The weights have mean zero, so −1{g > y} serves as well as 1{g ≤ y}, and is used above the median. Without
    ``reduce_variance``, the draws are independent and the indicator is always 1{g ≤ y}, as in the paper.
    """

    name = "glr"
    exact = False

    def __init__(self, model: CheckedModel, pivot: Pivot, reduce_variance: bool = True) -> None:
        self.model = model
        self.pivot = pivot
        self.reduce_variance = reduce_variance

    def work(self, sample: Sample) -> int:
        """What one draw costs, in evaluations of a closed form."""
        return _WEIGHTS_COST * (1 if sample.context is None else len(sample))

    def batch(self, theta: Tensor, sample: Sample, count: int) -> Batch:
        """Average over ``count`` draws for each θ ``(P, d)``."""
        if self.reduce_variance:
            x, log_weight = self.model.draw(theta, count, shared=False)
        else:
            x = self.model.sample(theta, count)
            log_weight = theta.new_zeros(())
        share = (log_weight.exp() / count).expand(x.shape[:2])[:, None, :, None]
        # The side is chosen by a draw of its own: one that looked at the batch would bias it.
        middle = self.model.sample(theta, _MEDIAN_DRAWS)[:, None].unbind(-1) if self.reduce_variance else None
        chunks = [sample] if sample.context is None else sample.chunks(len(theta) * count)
        columns = x[:, None].unbind(-1)
        return Batch.joined([self._sums(columns, share, middle, theta, chunk) for chunk in chunks])

    def weights(self, x: Columns, theta: Tensor, context: Tensor | None, integrals: bool = False) -> Weights:
        """The weights at draws, θ and contexts that broadcast."""
        rows = () if context is None else context.shape[:-1]
        shape = torch.broadcast_shapes(*(column.shape for column in x), theta.shape[:-1], rows)
        with torch.enable_grad():
            pivot = self.pivot.own(x).expand(shape).clone().requires_grad_()
            theta = theta.detach().expand(*shape, -1).clone().requires_grad_()
            x = self.pivot.placed(x, pivot)
            output = self.model.output(x, theta, context)
            log_f = self.model.log_prob(x, theta) + self.pivot.log_jacobian(x)
            slope = derivative(output, pivot, keep=True)
            log_f_slope = derivative(log_f, pivot, keep=True)

            def adjoint(weight: Tensor, keep: bool = False) -> Tensor:
                return derivative(weight / slope, pivot, keep=keep) + weight / slope * log_f_slope

            density = adjoint(torch.ones_like(output), keep=True)
            moved = density[..., None] * derivative(output, theta, keep=True)
            gradient = derivative(density, theta) + density[..., None] * derivative(log_f, theta)
            gradient = gradient - torch.stack([adjoint(column) for column in moved.unbind(-1)], -1)
            sums = None
            if integrals:
                flux = (log_f.exp() / slope)[..., None]
                sums = torch.cat([derivative(flux, theta) - flux * moved, flux], -1).detach()
        return Weights(output.detach(), torch.cat([gradient, density[..., None]], -1).detach(), sums)

    def _sums(
        self, x: Columns, share: Tensor, middle: Columns | None, theta: Tensor, sample: Sample
    ) -> Batch:
        context = None if sample.context is None else sample.context[:, :, None]
        theta, y = theta[:, None, None], sample.values.expand(len(theta), -1)
        outputs, weights, _ = self.weights(x, theta, context)
        terms = (share * weights).nan_to_num(0.0, 0.0, 0.0)
        terms = torch.cat([terms, terms[..., -1:].square()], -1)
        above = None if middle is None else y > self.model.output(middle, theta, context).median(-1).values
        if context is None:
            # The weights do not depend on y, so one sort and a running sum serve all observations.
            outputs, order = outputs[:, 0].sort()
            terms = terms[:, 0].take_along_dim(order[..., None], 1)
            places = torch.searchsorted(outputs, y.contiguous(), right=True)[..., None]
            zero = torch.zeros_like(terms[:, :1])
            sums = torch.cat([zero, terms.cumsum(1)], 1).take_along_dim(places, 1)
            if above is not None:
                tails = torch.cat([terms.flip(1).cumsum(1).flip(1), zero], 1).take_along_dim(places, 1)
                sums = (-tails).where(above[..., None], sums)
        else:
            sides = (outputs <= y[..., None]).to(terms) - (0 if above is None else above[..., None].to(terms))
            sums = (sides[..., None] * terms).sum(-2)
        return Batch(torch.zeros_like(y), sums[..., -2], sums[..., :-2], sums[..., -1].abs())
