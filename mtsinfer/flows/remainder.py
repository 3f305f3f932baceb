"""What a smooth mean leaves over of a simulator without noise, and how far that guess may be off."""

from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.flows.maf import Shape

_WIDTH = 64
_DEPTH = 2
# The errors of a smooth fit have heavy tails, and are given Student's law with this many degrees of freedom.
_FREEDOM = 4.0


class Remainder(nn.Module):
    """A network for misses of about size 1. It serves a likelihood in the place of a flow."""

    adaptive = True
    normal = False

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.first = nn.Linear(shape.dim + shape.covariates, _WIDTH)
        self.hidden = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(_DEPTH))
        self.mean = nn.Linear(_WIDTH, shape.columns)
        self.error = nn.Linear(_WIDTH, shape.columns)
        self.forget()

    def forget(self) -> None:
        for part in (*self.mean.parameters(), *self.error.parameters()):
            part.data.zero_()

    def forward(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """The misses ``(B, k)``, and the scales of their errors."""
        state = functional.silu(self.first(context))
        for layer in self.hidden:
            state = state + functional.silu(layer(state))
        return self.mean(state), self.error(state).clamp(-8, 16).exp()

    def log_density(self, coded: Tensor, context: Tensor, memory: None = None) -> Tensor:
        """Up to a constant."""
        return self.cell_densities(coded, context)[0].sum(-1)

    def cell_densities(self, coded: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """The same for each column, and the scales of their errors."""
        means, errors = self(context)
        squares = ((coded[..., 0] - means) / errors).square()
        return -((_FREEDOM + 1) / 2 * (squares / _FREEDOM).log1p() + errors.log()), errors

    def to_noise(self, coded: Tensor, context: Tensor, memory: None = None) -> Tensor:
        """What is still left over, in its own scales."""
        means, errors = self(context)
        return (coded[..., 0] - means) / errors

    def fill_gaps(self, coded: Tensor, context: Tensor) -> Tensor:
        return coded

    def make_normal(self, normal: bool) -> None:
        """There is no mixture to simplify."""
