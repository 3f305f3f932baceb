"""What all robust fits share: before each round, they hold the data against the newest runs."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from mtsinfer.neural.plan import Stage
from mtsinfer.neural.robust.sifting import Sifted
from mtsinfer.neural.simulating import SimulatingRounds
from mtsinfer.neural.state import Runs
from mtsinfer.seeding import seeded

# The newest runs are those of the last round, and at least this share of all.
_NEWEST_SHARE = 1 / 3
_MOST_NEWEST = 3000
# A run is near the posterior unless its density there is below this quantile of so many draws'.
_BEYOND_EDGE = 0.01
_EDGE_DRAWS = 1000
# With fewer runs near it, the others serve too.
_LEAST_NEAR = 200


class ReviewedRounds(SimulatingRounds):
    """Attributes:
    sifted: the data without the values that the present round takes for gross.
    suspicious_rounds: in so many first ones, a value that stands out is left out so that it drags nothing.
    """

    sifted: Sifted
    suspicious_rounds = 2

    def described(self) -> dict[str, Any]:
        return super().described() | {"robust": True}

    def suspicious(self, stage: Stage) -> bool:
        return stage.checks is None and len(self.state.trained_on) < self.suspicious_rounds

    def newest(self) -> Tensor:
        """The places of the newest runs that succeeded."""
        runs = self.state.runs
        before = [count for count in self.state.trained_on if count < len(runs)]
        start = min(before[-1] if before else 0, round((1 - _NEWEST_SHARE) * len(runs)))
        return start + runs.succeeded[start:].nonzero()[-_MOST_NEWEST:, 0]

    @torch.no_grad()
    def judges(self, suspicious: bool) -> Runs:
        """The runs that values are held against. Those far wider than the posterior would excuse too much."""
        runs = self.state.runs[self.newest()]
        posterior = self.state.posterior
        if posterior is not None and not suspicious:
            edge = posterior.sample_and_log_prob(_EDGE_DRAWS)[1].quantile(_BEYOND_EDGE)
            near = posterior.log_prob(self.prior.support.unconstrain(runs.theta)) >= edge
            runs = runs[near] if near.sum() >= _LEAST_NEAR else runs
        return self.measured(runs)

    def measured(self, runs: Runs) -> Runs:
        """The runs as they would have been observed."""
        if self.noise is None:
            return runs
        return dataclasses.replace(runs, outputs=self.noise.measured(runs.outputs, runs.theta))

    @contextmanager
    def seeded(self, key: str) -> Iterator[None]:
        """Random streams of its own leave those of the ordinary rounds as they are."""
        with seeded(self.job.seed, "robust", key, len(self.state.trained_on)), torch.inference_mode(False):
            yield

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"option robust": True}
