"""The likelihood's masked network, whose hidden layers are shared by all output columns."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.flows.made import masked_linear

_LAGS = 3
_SUMMARIES = 3
# θ also scales the last hidden layer, with weights that move this much more slowly than the others.
_FILM = 0.4
# Covariates are bounded smoothly at this size. θ starts by changing their effects by about _MODULATION.
_BOUND, _MODULATION = 8.0, 0.3


def bounded(values: Tensor) -> Tensor:
    return values * (1 + (values / _BOUND).square()).rsqrt()


class Conditioner(nn.Module):
    """Computes each column's distribution from θ and the earlier columns.

    As in a MADE, one pass serves all columns. Unlike there, the columns share their hidden layers and differ
    by a gate and a bias, so what one step of a series or one of several like draws teaches serves the others.
    A column sees the past through the three before it and through a few masked linear summaries.
    Covariates, which follow θ in the context, have effects that θ multiplies.
    """

    def __init__(
        self,
        context: int,
        columns: int,
        outputs: int,
        width: int,
        covariates: int = 0,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        self.embedding = nn.Sequential(nn.Linear(context, width), nn.SiLU(), nn.Linear(width, width))
        earlier = torch.ones(columns, columns).tril(-1).bool()
        self.summaries = masked_linear(
            functional.pad(earlier, (context, 0), value=True).repeat(_SUMMARIES, 1)
        )
        self.past = nn.Linear(2 * _LAGS + _SUMMARIES, width, bias=False)
        self.gate = nn.Parameter(torch.zeros(columns, width))
        self.bias = nn.Parameter(0.5 * torch.randn(columns, width))
        self.hidden = nn.ModuleList(nn.Linear(width, width) for _ in range(2))
        self.gain = gain
        self.film = nn.Linear(context, width, bias=False)
        self.head = nn.Linear(width, outputs, bias=False)
        self.offset = nn.Parameter(torch.zeros(columns, outputs))
        self.dim, self.covariates = context, nn.Linear(covariates, width, bias=False) if covariates else None
        self.modulation = nn.Linear(context, width, bias=False) if covariates else None
        with torch.no_grad():
            self.film.weight.zero_()
            self.summaries.weight.zero_()
            self.summaries.bias.zero_()
            self.past.weight[:, : 2 * _LAGS] *= 0.1

    def forward(self, context: Tensor, scores: Tensor, innovations: Tensor) -> Tensor:
        """``(outputs, k, B)`` from the context ``(B, d + f)`` and two views ``(k, B)`` of the columns."""
        (columns, batch), theta = scores.shape, self.gain * context[:, : self.dim]
        embedded = self.embedding(theta)
        if self.covariates is not None and self.modulation is not None:
            embedded = torch.addcmul(
                embedded,
                self.covariates(bounded(context[:, self.dim :])),
                1 + _MODULATION * self.modulation(theta),
            )
        state = torch.addcmul(self.bias[:, None], embedded, 1 + self.gate[:, None]).flatten(0, 1)
        if columns > 1:
            summaries = self.summaries(torch.cat([theta, scores.T], -1)).T.reshape(_SUMMARIES, columns, batch)
            history = functional.pad(torch.stack([scores, 3 * (innovations / 3).tanh()]), (0, 0, _LAGS, 0))
            past = torch.cat([*(history[:, lag : lag + columns] for lag in range(_LAGS)), summaries])
            state = torch.addmm(state, past.flatten(1).T, self.past.weight.T)
        for layer in self.hidden:
            state = state + functional.silu(layer(state))
        state = (state.view(columns, batch, -1) * (1 + _FILM * self.film(theta))).flatten(0, 1)
        return (self.head.weight @ state.T).unflatten(1, (columns, batch)) + self.offset.T[..., None]
