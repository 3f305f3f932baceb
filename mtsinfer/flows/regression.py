"""The outputs of a simulator without noise: their value at θ, and how far that guess may be off."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.flows.maf import Shape

_WIDTH, _DEPTH = 64, 2
# A quadratic needs this many runs for each of its terms. Its factors count up to _LARGEST_FACTOR.
_RUNS_PER_TERM, _LARGEST_FACTOR, _RIDGE = 3, 4.0, 1e-3
# The errors of a smooth fit have heavy tails, and are given Student's law with this many degrees of freedom.
_FREEDOM = 4.0
# As a share of the outputs' spread: float32 resolves no smaller error.
_LEAST_ERROR = 1e-5


class Regression(nn.Module):
    """A quadratic in the context, fitted exactly, and a network for what that leaves over.

    It serves a likelihood in the place of a flow.
    """

    adaptive = True
    normal = False
    coefficients: Tensor
    spread: Tensor

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.first = nn.Linear(shape.dim + shape.covariates, _WIDTH)
        self.hidden = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(_DEPTH))
        self.mean, self.error = nn.Linear(_WIDTH, shape.columns), nn.Linear(_WIDTH, shape.columns)
        for name in ("coefficients", "spread"):
            self.register_buffer(name, torch.empty(0), persistent=False)
        self.forget()

    def start(self, context: Tensor, coded: Tensor, discrete: Tensor) -> None:
        design, scores = _terms(context.double()), coded[..., 0].double()
        design = (
            design if len(design) >= _RUNS_PER_TERM * design.shape[1] else design[:, : 1 + context.shape[1]]
        )
        gram = design.T @ design + _RIDGE * torch.eye(design.shape[1])
        coefficients = torch.linalg.solve(gram, design.T @ scores)
        squares = (scores - design @ coefficients).square().sum(0) / max(len(design) - len(gram), 1)
        self.coefficients, self.spread = (
            each.to(self.spread) for each in (coefficients, squares.sqrt() + _LEAST_ERROR)
        )

    def forget(self) -> None:
        for part in (*self.mean.parameters(), *self.error.parameters()):
            part.data.zero_()

    def forward(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """The scores ``(B, k)``, and the scales of their errors."""
        state = functional.silu(self.first(context))
        for layer in self.hidden:
            state = state + functional.silu(layer(state))
        baseline = _terms(context)[..., : len(self.coefficients)] @ self.coefficients
        errors = self.spread * self.error(state).clamp(-8, 12).exp() + _LEAST_ERROR
        return baseline + self.spread * self.mean(state), errors

    def log_density(self, coded: Tensor, context: Tensor, memory: None = None) -> Tensor:
        """Up to a constant."""
        means, errors = self(context)
        squares = ((coded[..., 0] - means) / errors).square()
        return -((_FREEDOM + 1) / 2 * (squares / _FREEDOM).log1p() + errors.log()).sum(-1)

    def to_noise(self, coded: Tensor, context: Tensor, memory: None = None) -> Tensor:
        """The misses, in their own scales."""
        means, errors = self(context)
        return (coded[..., 0] - means) / errors

    def fill_gaps(self, coded: Tensor, context: Tensor) -> Tensor:
        return coded

    def make_normal(self, normal: bool) -> None:
        """There is no mixture to simplify."""


def _terms(context: Tensor) -> Tensor:
    left, right = torch.tril_indices(context.shape[-1], context.shape[-1])
    factors = context.clamp(-_LARGEST_FACTOR, _LARGEST_FACTOR)
    return torch.cat(
        [torch.ones_like(context[..., :1]), context, factors[..., left] * factors[..., right]], -1
    )
