"""The network of a series' likelihood, which carries a memory from step to step."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.flows.conditioner import bounded
from mtsinfer.flows.made import masked_linear

# The memory has _CELLS, and more for each further channel.
_CELLS, _CELLS_PER_CHANNEL, _MOST_CELLS, _WIDTH, _DEPTH = 24, 8, 64, 32, 1
# At the start the cells forget over one step, over 10 to this power, or in between.
_LONGEST_MEMORY = 1.5
# In variances: a squared residual's log stops falling below _FLOOR, and the square rising above _CEILING.
_FLOOR, _CEILING = 0.1, 20.0


class Memory:
    """Where ``count`` series stand. Their rows come step by step: all first steps, then all second ones."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.state: tuple[Tensor, ...] = ()
        self.reached: tuple[Tensor, ...] = ()

    def advance(self, detach: bool = False) -> None:
        """Go on from the end of the last rows. With ``detach``, no gradient reaches back past here."""
        self.state = tuple(part.detach() for part in self.reached) if detach else self.reached


class RecurrentConditioner(nn.Module):
    """Computes each channel's distribution from θ, the past steps and the step's earlier channels.

    An LSTM reads θ, the covariates and the last step's residuals. So what it remembers, and for how long,
    depends on θ, as in the exact filter of a hidden state.
    """

    def __init__(self, dim: int, channels: int, outputs: int, covariates: int, gain: float) -> None:
        super().__init__()
        cells = min(_CELLS + _CELLS_PER_CHANNEL * (channels - 1), _MOST_CELLS)
        self.dim, self.shown = dim, dim + covariates
        self.gain = gain
        self.filter = nn.LSTM(dim + covariates + 4 * channels, cells)
        self.first = nn.Linear(cells + dim + covariates, _WIDTH)
        earlier = torch.ones(channels, channels).tril(-1).bool().repeat_interleave(_WIDTH, 0).repeat(1, 2)
        self.earlier = masked_linear(earlier) if channels > 1 else None
        self.gate = nn.Parameter(0.3 * torch.randn(channels, _WIDTH))
        self.hidden = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(_DEPTH + (channels > 1)))
        self.head = nn.Linear(_WIDTH, outputs, bias=False)
        self.offset = nn.Parameter(torch.zeros(channels, outputs))
        with torch.no_grad():
            lengths = torch.logspace(0, _LONGEST_MEMORY, cells).log()
            self.filter.get_parameter("bias_hh_l0").zero_()
            self.filter.get_parameter("bias_ih_l0")[: 2 * cells] = torch.cat([-lengths, lengths])
            self.first.weight[:, cells + dim :] = 0

    def forward(self, context: Tensor, scores: Tensor, innovations: Tensor, memory: Memory) -> Tensor:
        """``(outputs, m, B)`` from the context ``(B, d + f)`` and two views ``(m, B)`` of the channels."""
        (channels, batch), count = scores.shape, memory.count
        *hidden, last = memory.state or [scores.new_zeros(channels, count)]
        known = torch.cat(
            [self.gain * context[:, : self.dim], bounded(context[:, self.dim : self.shown])], -1
        )
        residuals = bounded(innovations)
        before = torch.cat([last, residuals[:, :-count]], -1)
        squares = before.square()
        views = [before, before.abs() - 0.8, (squares + _FLOOR).log(), squares.clamp(max=_CEILING) / 4]
        inputs = torch.cat([known, torch.cat(views).T], -1).view(batch // count, count, -1)
        remembered, hidden = self.filter(inputs, tuple(hidden) or None)
        memory.reached = (*hidden, residuals[:, -count:])
        state = self.first(torch.cat([remembered.flatten(0, 1), known], -1))
        if self.earlier is not None:
            own = self.earlier(torch.cat([scores, residuals]).T).view(batch, channels, -1).transpose(0, 1)
            state = torch.addcmul(own, state, 1 + self.gate[:, None]).flatten(0, 1)
        for layer in self.hidden:
            state = state + functional.silu(layer(state))
        return (self.head.weight @ state.T).unflatten(1, (channels, batch)) + self.offset.T[..., None]
