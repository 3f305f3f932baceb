"""Whether new runs come from the simulator that a likelihood was learned on."""

import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.state import Runs

# The latest new runs with about this many values are compared, each with its _NEIGHBOURS among the stored
# ones.
_VALUES = 100_000
_MOST_RUNS = 2000
_LEAST_RUNS = 20
_NEIGHBOURS = 3
# A difference counts beyond this many standard errors. It allows for many outputs, and for a test in each
# round.
_SURE = 4.5
# In standard deviations of the noise: a network lies about this much closer to the runs that it was trained
# on.
_OVERFIT = 0.05


@torch.no_grad()
def require_same_simulator(network: Likelihood, stored: Runs, new: Runs) -> None:
    """The network's own errors show in the stored runs at the same θ too, so only a difference counts."""
    form = network.form
    most = min(max(_VALUES // new.width, _LEAST_RUNS), _MOST_RUNS)
    new = new[new.succeeded][-most:]
    stored = stored[stored.succeeded]
    if len(new) < _LEAST_RUNS or not form.seen.any():
        return
    known = form.conditions(stored).float()
    nearest = [
        torch.cdist(piece.float(), known).topk(_NEIGHBOURS, largest=False).indices
        for piece in form.conditions(new).split(100)
    ]
    now = _misses(network, new)
    before = _misses(network, stored[torch.cat(nearest).unique()])
    errors = (now.var(0) / len(now) + before.var(0) / len(before)).sqrt()
    excess = ((now.mean(0) - before.mean(0)).abs() - _SURE * errors).nan_to_num(-1.0)
    if excess.max() > _OVERFIT:
        what = "level" if excess[0].max() >= excess[1].max() else "spread"
        raise InputError(
            f"The new runs differ in their {what} from those that the likelihood was learned on, so the "
            "simulator is not the same. Give the simulator of its training, or leave likelihood= out."
        )


def _misses(network: Likelihood, runs: Runs) -> Tensor:
    """``(n, 2, k)``: each run's mean noise in each column or channel, and the mean size of that noise."""
    noise = network.to_noise(network.encode(runs).rows).clamp(-4, 4).view(network.rows_per_run, len(runs), -1)
    return torch.stack([noise.nanmean(0), noise.abs().nanmean(0)], 1)
