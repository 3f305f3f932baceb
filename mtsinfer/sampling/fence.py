"""A network that stands in for a constraint, so that a saved result needs none of the user's code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.priors.support import Support
from mtsinfer.seeding import seeded

_WIDTH, _ITERATIONS, _PAIRS, _DRAWS = 32, 250, 1500, 300_000
# Training points lie on both sides of the boundary, after these numbers of halvings towards it.
_HALVINGS, _EXACT_HALVINGS = (0, 2, 4, 6, 8), 20
# Draws are moved this many times as far from their middle, to find what is forbidden further out.
_STRETCHES = (1.0, 1.0, 1.0, 2.0, 5.0)
# A draw must score higher than this share of the points right on the boundary, and than any forbidden draw.
_BEHIND_FENCE = 0.99


@dataclass(frozen=True)
class Fence:
    """Scores θ above zero where it is allowed. The score is sure from ``margin`` on."""

    center: Tensor
    spread: Tensor
    layers: list[tuple[Tensor, Tensor]]
    margin: float = 0.0

    @classmethod
    def fit(
        cls, allows: Callable[[Tensor], Tensor], draw: Callable[[int], Tensor], support: Support
    ) -> Self | None:
        """Learn ``allows`` where ``draw`` puts its free coordinates. None if nothing there is forbidden."""

        def theta(free: Tensor) -> Tensor:
            return support.round_inside(support.constrain(free)[0], torch.float64)

        def pairs(free: Tensor, fine: Tensor, halvings: int) -> Tensor:
            """``(2, n, d)``: allowed and forbidden points with the boundary between them."""
            inner, outer = (free[side][torch.randint(int(side.sum()), (_PAIRS,))] for side in (fine, ~fine))
            for _ in range(halvings):
                inside = allows(theta(middle := (inner + outer) / 2))[:, None]
                inner, outer = middle.where(inside, inner), outer.where(inside, middle)
            return theta(torch.stack([inner, outer]))

        with seeded(0, "fence"), torch.inference_mode(False):
            free = draw(_DRAWS)
            fine, middle = allows(theta(free)), free.median(0).values
            wider = torch.cat(
                [
                    middle + factor * (part - middle)
                    for factor, part in zip(_STRETCHES, free.split(_PAIRS * 4), strict=False)
                ]
            )
            wide_fine = allows(theta(wider))
            sources = [
                (points, marks) for points, marks in ((free, fine), (wider, wide_fine)) if not marks.all()
            ]
            if not sources:
                return None
            points = torch.cat(
                [
                    pairs(*source, count)[:, : _PAIRS // len(sources)]
                    for source in sources
                    for count in _HALVINGS
                ],
                1,
            )
            low, center, high = theta(free[: 10 * _PAIRS]).quantile(free.new_tensor([0.1, 0.5, 0.9]), dim=0)
            fence = cls(center, (high - low).where(high > low, 1.0) / 2, _new_layers(len(center)))
            fence._train(points)
            if fine.all():
                return fence
            boundary = fence.score(pairs(free, fine, _EXACT_HALVINGS)[1]).quantile(_BEHIND_FENCE)
            margin = max(float(boundary), float(fence.score(theta(free[~fine])).max()), 0.0)
        return cls(fence.center, fence.spread, fence.layers, margin)

    def score(self, theta: Tensor) -> Tensor:
        state = ((theta.detach() - self.center) / self.spread).clamp(-1e4, 1e4).float()
        (straight, last), hidden = self.layers[-2:], state
        for layer in self.layers[:-2]:
            hidden = functional.silu(functional.linear(hidden, *layer))
        return (functional.linear(state, *straight) + functional.linear(hidden, *last))[..., 0]

    def _train(self, points: Tensor) -> None:
        parameters = [part.requires_grad_() for layer in self.layers for part in layer]
        optimizer = torch.optim.LBFGS(
            parameters,
            max_iter=_ITERATIONS,
            history_size=20,
            tolerance_change=0,
            line_search_fn="strong_wolfe",
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = functional.softplus(self.score(points) * torch.tensor([[-1.0], [1.0]])).mean()
            value.backward()
            return value

        optimizer.step(loss)
        for part in parameters:
            part.requires_grad_(False)


def _new_layers(dim: int) -> list[tuple[Tensor, Tensor]]:
    sizes = (dim, _WIDTH), (_WIDTH, _WIDTH), (dim, 1), (_WIDTH, 1)
    layers = [torch.nn.Linear(*size, dtype=torch.float32) for size in sizes]
    return [(layer.weight.detach(), layer.bias.detach()) for layer in layers]
