"""Simulated data of an experiment in which every participant decides in a way of their own."""

import pandas as pd
import torch

from mtsinfer.errors import whole_number
from mtsinfer.seeding import seeded
from mtsinfer.simulators.choices import Diffusion

# The medians of the participants' slopes and boundaries, and the standard deviations of their logs.
_TYPICAL = (3.0, 1.5)
_BETWEEN = (0.3, 0.2)
# All have this drift, start and delay.
_DRIFT = 0.0
_START = 0.5
_DELAY = 0.3


def diffusion_trials(participants: int = 30, trials: int = 40, seed: int = 0) -> pd.DataFrame:
    """A row for each trial of :class:`Diffusion`. Each participant has half of ``trials`` or more."""
    participants = whole_number(participants, "participants", minimum=1)
    trials = whole_number(trials, "trials", minimum=2)
    with seeded(seed, "participants"):
        own = torch.tensor(_TYPICAL) * (torch.tensor(_BETWEEN) * torch.randn(participants, 2)).exp()
        owners = torch.arange(participants).repeat_interleave(
            torch.randint(trials // 2, trials + 1, (participants,))
        )
        theta = torch.tensor([_DRIFT, 0.0, 0.0, _START, _DELAY]).repeat(len(owners), 1)
        theta[:, 1:3] = own[owners]
        strength = 2 * torch.rand(len(owners), 1) - 1
        outputs = Diffusion()(theta, strength)
    table = pd.DataFrame(
        torch.cat([strength, outputs], 1).numpy(), columns=["strength", *Diffusion.output_names]
    )
    return table.assign(participant=owners.numpy() + 1)
