"""How large a network needs to be: its layers and mixtures stay only if held-out runs gain by them."""

import copy

import torch
from torch import Tensor

from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.trainee import Trainee

# In nats for each run: a gain of this much is kept even if it may be chance.
_SURE_GAIN = 0.02
# The size is judged on about this many values. The mixtures are judged on no fewer runs than _LEAST_RUNS.
_VALUES = 100_000
_LEAST_RUNS = 50


@torch.no_grad()
def shrink(trainee: Trainee, near: Runs, central: Tensor) -> None:
    """Judge by the held-out runs ``near`` the posterior, whose nearer half is ``central``."""
    network: Likelihood = trainee.network
    most = _VALUES // near.width + _LEAST_RUNS
    # A series' regression has seen only a sample of the steps, so its layers always stay.
    if network.rows_per_run == 1 and len(near) > 1:
        regression = copy.deepcopy(network)
        regression.flow.forget()
        if _serves_as_well(regression, network, near[-most:]):
            network.flow.forget()
            trainee.restart()
            return
    # A mixture's tails are learned from the few runs that reach them, and an outlier would be misjudged.
    if len(near) >= 2 * _LEAST_RUNS:
        normal = copy.deepcopy(network)
        normal.flow.make_normal(True)
        if _serves_as_well(normal, network, near[central][-most:]):
            network.flow.make_normal(True)
            trainee.earlier.flow.make_normal(True)


def _serves_as_well(smaller: Likelihood, network: Likelihood, runs: Runs) -> bool:
    batch = network.encode(runs)
    gains = network.log_prob(batch) - smaller.log_prob(batch)
    gain = gains.mean()
    spread = gains.std()
    if network.rows_per_run > 1:
        # A series' gain is a sum over many steps, and in a run that explodes it says nothing about the data.
        gain = gains.median()
        spread = 2 * (gains - gain).abs().median()
    return bool(gain <= min(float(spread) / len(gains) ** 0.5, _SURE_GAIN))
