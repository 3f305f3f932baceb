"""What the shipped simulators have in common."""

from torch import Tensor, nn


class Simulator(nn.Module):
    """A batched simulator, θ ``(B, d)`` → outputs ``(B, k)``, that names its parameters and outputs.

    Any callable serves as a simulator; one with these two attributes lends its names to the results.
    """

    parameter_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()

    def forward(self, theta: Tensor) -> Tensor:
        raise NotImplementedError


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}_{index}" for index in range(1, count + 1))
