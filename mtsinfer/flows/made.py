"""Masked networks whose output for a variable sees the context and earlier variables only."""

import torch
from nflows.transforms.made import MaskedLinear
from torch import Tensor, nn


def masked_linear(connected: Tensor) -> MaskedLinear:
    """nflows' masked layer with the connections ``(outputs, inputs)`` given outright."""
    layer = MaskedLinear(
        torch.zeros(connected.shape[1]), len(connected), 1, random_mask=False, is_output=False
    )
    layer.mask = connected.to(layer.weight.dtype)
    return layer


class Made(nn.Module):
    """Maps ``(B, n)`` and a context ``(B, c)`` to ``(B, n, multiplier)``, which is zero before training.

    Variable i's outputs depend on the variables of a lower ``degrees[i]``, counted from 1. nflows' own MADE
    gives every hidden unit a degree of at least 1, which hides the context from the first variable. Here the
    context and a share of the hidden units have degree 0.
    """

    def __init__(self, degrees: Tensor, hidden: list[int], multiplier: int, context: int = 0) -> None:
        super().__init__()
        lowest = 0 if context else 1
        levels = max(int(degrees.max()) - lowest, 1)
        previous = torch.cat([degrees, degrees.new_zeros(context)])
        layers: list[nn.Module] = []
        for width in hidden:
            current = lowest + torch.arange(width) * levels // width
            layers += [masked_linear(current[:, None] >= previous), nn.SiLU()]
            previous = current
        last = masked_linear(degrees.repeat_interleave(multiplier)[:, None] > previous)
        self.layers = nn.Sequential(*layers, last)
        self.forget()

    def forget(self) -> None:
        for part in self.layers[-1].parameters():
            nn.init.zeros_(part)

    def forward(self, inputs: Tensor, context: Tensor | None = None) -> Tensor:
        joined = inputs if context is None else torch.cat([inputs, context], -1)
        return self.layers(joined).unflatten(-1, (inputs.shape[-1], -1))
