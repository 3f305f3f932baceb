"""From Algorithm 3 as printed to the default, one change at a time.

python -m studies.benchmark.ladder [TASK ...]
"""

import dataclasses
import sys
import time
import warnings
from collections.abc import Iterator
from unittest import mock

import torch
from torch import Tensor

from mtsinfer import fit_posterior
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural import rounds
from mtsinfer.neural.default import DefaultRound
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.paper import PaperRound
from mtsinfer.neural.posterior.symmetry import Pooling
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.settings import PaperNeural
from mtsinfer.sampling.importance import Target
from studies.benchmark import tasks
from studies.benchmark.c2st import c2st

CHANGES = (
    "as printed",
    "mixture likelihood",
    "SOAP and early stopping",
    "six rounds",
    "forward KL",
    "tempered proposal",
    "focus",
    "discount",
    "symmetries",
    "slow limit",
)
_BUDGET, _CASES, _DRAWS = 3000, (2, 3), 3000


class MixturePaperRound(PaperRound):
    flow_class = MixtureFlow


class Rung(DefaultRound):
    """The default round with only the changes in ``made``."""

    made: tuple[str, ...] = ()

    def first_posterior(self) -> PosteriorFlow:
        if "forward KL" not in self.made:
            return PaperRound.first_posterior(self)  # type: ignore[arg-type]
        flow = super().first_posterior()
        if "mixture alone" in self.made:
            # With no gradient the layers stay the identity.
            for parameter in flow.parameters():
                parameter.register_hook(torch.zeros_like)
        return flow

    def training_weights(self) -> Tensor:
        weights = super().training_weights()
        return weights if "focus" in self.made else torch.ones_like(weights)

    def slow(self) -> Iterator[Block]:
        if "forward KL" not in self.made:
            self.settings, self.poolings = PaperNeural(), []
            return PaperRound.slow(self)  # type: ignore[arg-type]
        return super().slow()

    def target_of(self, candidate: Candidate) -> Target:
        target = super().target_of(candidate)
        return target if "discount" in self.made else dataclasses.replace(target, region=None)

    def symmetries(self) -> list[Pooling]:
        return super().symmetries() if "symmetries" in self.made else []

    def unsettled(self, theta: Tensor) -> Tensor:
        return super().unsettled(theta) if "slow limit" in self.made else torch.zeros_like(theta[:, 0])


def climb(name: str, made: tuple[str, ...], case: int) -> tuple[float, float]:
    """The C2ST and the CPU seconds of one fit."""
    task, Rung.made = tasks.TASKS[name], made
    kind: type[Round] = [PaperRound, MixturePaperRound, Rung][min(len(made) - 1, 2)]
    method, start = "neural" if "six rounds" in made else "neural_paper", time.process_time()
    share = rounds._TEMPERED_SHARE * ("tempered proposal" in made)
    with mock.patch.multiple(rounds, PaperRound=kind, DefaultRound=kind, _TEMPERED_SHARE=share):
        posterior = fit_posterior(
            task.simulator, task.prior, tasks.observation(name, case), budget=_BUDGET, method=method
        )
    seconds = time.process_time() - start
    torch.manual_seed(0)
    return c2st(tasks.reference(name, case)[:_DRAWS], posterior.sample(_DRAWS)), seconds


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.simplefilter("ignore")
    for task_name in sys.argv[1:] or ("two_moons", "sir", "food_queue"):
        for changes in (
            *(CHANGES[: index + 1] for index in range(len(CHANGES))),
            (*CHANGES, "mixture alone"),
        ):
            score, cost = torch.tensor([climb(task_name, changes, case) for case in _CASES]).mean(0)
            print(f"{task_name}, {changes[-1]}: C2ST {score:.3f} in {cost:.0f} s", flush=True)
