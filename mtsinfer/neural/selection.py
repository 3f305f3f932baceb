"""The one rule by which candidates for the likelihood are compared and combined.

A held-out run's output is shown to a candidate with its own θ and with those of other runs. The candidate's
score is the mean log share of the likelihood that goes to the right θ. That is the log posterior of the
truth, so it compares any two models, whatever they take of the data. The log likelihoods are then averaged,
with the weights that score best.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mtsinfer.results.record import Standing

# So much of the share is spread evenly. A few gross misses would otherwise reward a vague candidate.
_STRAY_SHARE = 0.01
# In runs: how strongly the weights are drawn towards equal ones, and towards the best density.
_EVENNESS = 0.25
_FAVOUR = 3.0
# In nats: one output counts no further than this against a density.
_LARGEST_LOSS = 2.0
# The best weights are raised to this power. That costs little on the simulator's own outputs, and a weaker
# model errs more on real data, which are never quite like those.
_SHARPENING = 2.0
# A candidate with less weight changes the posterior too little to be worth its time.
_LEAST_WEIGHT = 0.1


def scores(table: Tensor) -> Tensor:
    """The log share of each run's own θ."""
    return _shares(table)[:, 0].log()


def disagreement(first: Tensor, second: Tensor) -> float:
    """In nats: about what either of two equally good tables would gain from being averaged with the other."""
    shares = [_shares(table) for table in (first, second)]
    return float(((shares[0] - shares[1]) * (shares[0] / shares[1]).log()).sum(1).mean()) / 8


def densities(tables: Mapping[str, Tensor]) -> dict[str, float]:
    """For candidates that are densities: how probable each finds the outputs, in nats against the others."""
    own = torch.stack([table[:, 0] for table in tables.values()])
    totals = (own - own.amax(0)).clamp(min=-_LARGEST_LOSS).sum(1)
    return dict(zip(tables, (totals - totals.max()).tolist(), strict=True))


def standings(tables: Mapping[str, Tensor], favour: Mapping[str, float] | None = None) -> list[Standing]:
    """Each candidate's weight, and how it scores alone against the combination. The heaviest comes first.

    Where the runs are too few to decide, the weights lean towards a high ``favour``, in nats up to 0.
    """
    centred = {name: table - table.amax(1, keepdim=True) for name, table in tables.items()}
    pulls = {name: _EVENNESS + _FAVOUR * math.exp((favour or {}).get(name, -math.inf) / 2) for name in tables}
    kept = list(tables)
    while True:
        weights = _weights([centred[name] for name in kept], [pulls[name] for name in kept])
        if weights.min() >= _LEAST_WEIGHT:
            break
        del kept[int(weights.argmin())]
    combined = scores(torch.stack([centred[name] for name in kept], -1) @ weights)
    found = []
    for name, table in centred.items():
        leads = scores(table) - combined
        weight = float(weights[kept.index(name)]) if name in kept else 0.0
        error = float(leads.std(correction=0)) / len(leads) ** 0.5
        found.append(Standing(name, weight, float(leads.mean()), error))
    return sorted(found, key=lambda standing: (-standing.weight, -standing.lead))


def _shares(table: Tensor) -> Tensor:
    return table.softmax(1).lerp(table.new_tensor(1 / table.shape[1]), _STRAY_SHARE)


@torch.enable_grad()
def _weights(tables: list[Tensor], pulls: list[float]) -> Tensor:
    stacked = torch.stack(tables, -1)
    logits = stacked.new_zeros(len(tables), requires_grad=True)
    optimizer = torch.optim.LBFGS([logits], max_iter=40, tolerance_change=1e-3, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        total = -scores(stacked @ logits.softmax(0)).sum() - logits.new_tensor(pulls) @ logits.log_softmax(0)
        total.backward()
        return total

    optimizer.step(loss)
    return (_SHARPENING * logits.detach()).softmax(0)
