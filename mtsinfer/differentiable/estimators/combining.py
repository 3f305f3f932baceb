"""Finding the direction in which many latents together move the output most."""

import torch
from torch import Tensor

from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.estimators.pivot import Combination, Coordinate
from mtsinfer.differentiable.estimators.precision import derivative

# One of two latents already gives the output half its variance, and leaves an integral that is nearly exact.
FEWEST_MEMBERS = 3


def combination(
    model: CheckedModel, monotone: list[Coordinate], x: Tensor, thetas: Tensor, context: Tensor | None
) -> Combination | None:
    """The mean direction of the output's gradient over draws x ``(N, n)``, at the first of ``thetas``.

    A latent takes part only if it pulls with the others at every draw, context and θ, so that the output is
    monotone along the direction. None where too few do.
    """
    rulers = [
        Coordinate.from_draws(each.index, x[:, each.index], each.lower, each.upper) for each in monotone
    ]
    with torch.enable_grad():
        distances = x.new_zeros(len(thetas), len(x), len(rulers), requires_grad=True)
        columns = list(x[None].unbind(-1))
        for ruler, distance in zip(rulers, distances.unbind(-1), strict=True):
            columns[ruler.index] = ruler.shifted(columns[ruler.index], distance)
        outputs = model.output(columns, thetas[:, None], None if context is None else context[None])
        slopes = derivative(outputs, distances)
    # Each draw has one vote, or a heavy tail would decide alone.
    slopes = (slopes / slopes.norm(dim=-1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    rates = slopes[0].mean(0)
    # It does no harm if a θ turns all the latents round at once.
    sides = (slopes.mean(1) @ rates).sign()[:, None, None]
    kept = (sides * slopes * rates >= 0).all(0).all(0) & (rates != 0)
    if kept.sum() < FEWEST_MEMBERS:
        return None
    members = tuple(ruler for ruler, wanted in zip(rulers, kept.tolist(), strict=True) if wanted)
    return Combination(members, tuple((rates[kept] / rates[kept].norm()).tolist()))
