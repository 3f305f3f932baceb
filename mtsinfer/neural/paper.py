"""Algorithm 3 of Li and Peng: its loop, which every neural fit runs, and its two updates as printed."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch
from torch import Tensor

from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.maf import AffineFlow, LikelihoodFlow
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood
from mtsinfer.neural.plan import Stage
from mtsinfer.neural.round import Block, Round
from mtsinfer.neural.training.descent import Schedule
from mtsinfer.results.record import Standing

# The paper leaves these open: blocks in a round, steps in a block, and the sizes of the two batches.
_BLOCKS, _STEPS, _BATCH, _DRAWS = 6, 25, 256, 64


def algorithm_3(
    stages: Iterable[Stage],
    propose: Callable[[int], Tensor],
    simulate: Callable[[Tensor], None],
    train: Callable[[Stage], Round],
) -> Iterator[tuple[Stage, Round]]:
    """The loop of rounds. The line numbers are the paper's."""
    for stage in stages:
        if stage.simulations:  # Runs that were told need none.
            theta = propose(stage.simulations)  # line 3: θ from the posterior so far
            simulate(theta)  # line 4: y = g(X, θ)
        yield stage, train(stage)  # lines 5 and 6: the round's `fast`, then its `slow`


class PaperRound(Round):
    """Affine flows, Adam at two rates, and the ELBO (appendix E.2)."""

    flow_class: type[LikelihoodFlow] = AffineFlow

    def fast(self) -> Iterator[Block]:
        """Line 5: minimize the mean of −log p_φ(y | θ) over the simulations."""
        runs = self.state.runs
        rate = self.settings.fast_rate
        arguments = self.prior, self.data, runs, self.weights, self.last, len(self.data.values)
        network = ColumnLikelihood.fit(self.flow_class, *arguments)
        trainee = self.enrol(
            "columns", network, lambda each: torch.optim.Adam(each.parameters(), foreach=True)
        )
        blocks = max(round(_BLOCKS * self.settings.effort), 1)
        trainee.schedule = Schedule(blocks * _STEPS, _BATCH, rate)
        self.entries = {"columns": trainee.entry}
        self.standings = [Standing("columns", 1.0)]
        losses = network.losses(runs, (~held_out(len(runs))).double(), _BATCH)
        for _ in range(blocks):
            for loss in islice(losses, _STEPS):
                trainee.step(loss, rate)
            yield "fast", {}

    def slow(self) -> Iterator[Block]:
        """Line 6: maximize the mean of log p_φ(Y | θ) + log p(θ) − log q_λ(θ) over draws of q_λ."""
        for _ in range(max(round(_BLOCKS * self.settings.effort) // 2, 1)):
            for _ in range(_STEPS):
                rate = self.settings.slow_rate * self.settings.slow_decay ** self.state.steps["slow"]
                free, log_q = self.posterior.sample_and_log_prob(_DRAWS)
                self.descend_slowly((log_q - self.target.log_density(free)).mean(), rate)
            yield "slow", {}

    def first_posterior(self) -> PosteriorFlow:
        free = self.prior.support.scatter(self.state.runs.theta)
        factor = torch.linalg.cholesky(torch.atleast_2d(free.T.cov()))
        return PosteriorFlow.gaussian(free.mean(0), factor, layers=5, hidden=11, depth=3, shaped=False)

    def training_weights(self) -> Tensor:
        # All runs are trained on alike. These weights only keep the scaling at that of the first round.
        count = len(self.state.runs)
        return (torch.arange(count) < [*self.state.trained_on, count][0]).double()
