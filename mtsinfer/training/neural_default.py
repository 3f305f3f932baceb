"""The default round: the likelihood by SOAP near the posterior, the posterior by weighted forward KL."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from mtsinfer.flows.importance import Draws, affordable_components
from mtsinfer.flows.mixture import fit_mixture, parameters_per_component
from mtsinfer.flows.posterior import PosteriorFlow
from mtsinfer.flows.region import Region
from mtsinfer.flows.surrogate import Surrogate
from mtsinfer.training.neural import Block, NeuralRound, Problem, held_out
from mtsinfer.training.neural_state import NeuralState
from mtsinfer.training.soap import Soap

E = lambda name, value: float(os.environ.get(name, value))
_FAST_RATE, _SLOW_RATE = E("LR", 6e-3), 2e-3
_BLOCK = 25
_SIZES = (1, 5, 16, 48)
# A fall of the held-out loss counts as a gain from this many nats for all the observations together.
_GAIN = 0.005


class DefaultRound(NeuralRound):
    """Args:
    work: the length of the likelihood's training, relative to a middle round at 10⁴ simulations.
    last: whether this round's posterior is the answer, and so deserves a fine fit.
    """

    def __init__(self, problem: Problem, state: NeuralState, work: float, last: bool) -> None:
        super().__init__(problem, state, PosteriorFlow(problem.prior.support.free_dim, layers=2), paper=False)
        self.work, self.last = work, last
        region = None if state.widened is None else Region(problem.prior, state.widened)
        self.target = dataclasses.replace(self.target, region=region)
        self.attention = region.attention(state.theta) if region else torch.ones_like(state.theta[:, 0])
        problem.adapt(self.likelihood, state.theta, state.outputs, self.attention)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return [
            Soap(self.likelihood.parameters(), _FAST_RATE, weight_decay=E("WD", 0.05)),
            torch.optim.Adam(self.posterior.parameters(), _SLOW_RATE),
        ]

    def blocks(self) -> Iterator[Block]:
        yield from self._train_likelihood()
        yield from self._train_posterior(self._weighted_draws())

    def _train_likelihood(self) -> Iterator[Block]:
        state = self.state
        coded, testing = self.likelihood.encode(state.theta, state.outputs), held_out(len(state.theta))
        test_rows = testing.nonzero()[-max(40_000 // state.outputs.shape[1], 500) :, 0]
        test, test_weights = coded.rows(test_rows), self.attention[test_rows]
        chances = self.attention * ~testing
        # More work goes partly into larger batches, which cost less for each simulation.
        growth = max(self.work, 1) ** 0.33
        batch = int(min(growth * max(E("B", 1500) / (state.outputs.shape[1] + 3), 24), float(chances.sum()) / 2 + 8))
        steps = max(round(E("S", 280) * self.work / growth), 5)

        def test_losses(likelihood: Surrogate) -> Tensor:
            with torch.no_grad():
                return -likelihood.log_probs(test).cpu().double() * test_weights / test_weights.mean()

        def test_loss(likelihood: Surrogate) -> float:
            return float(test_losses(likelihood).mean())

        # The average of recent iterates is what is tested and kept: it lacks the noise of the steps.
        average = copy.deepcopy(self.likelihood)
        averaged, moving = list(average.parameters()), list(self.likelihood.parameters())
        best = _Best(average, test_loss(average), _GAIN / len(self.problem.observed))
        block, step, end, peak = max(_BLOCK, steps // 20), 0, steps, _FAST_RATE / steps
        while step < end:
            losses = []
            for rows in torch.multinomial(chances, min(block, end - step) * batch, True).split(batch):
                rate = min(_FAST_RATE * (step + 1) / 10, peak * (end - step))
                loss = -self.likelihood.log_prob(coded.rows(rows)).mean()
                self.descend("fast", loss, rate)
                step += 1
                with torch.no_grad():
                    torch._foreach_lerp_(averaged, moving, max(1.5 / block, 3 / (step + 2)))
                losses.append(loss.detach())
            current = test_loss(average)
            best.offer(current)
            if os.environ.get("V"): print(len(state.trained_on), step, batch, int(chances.sum()), float(torch.stack(losses).mean()), current)
            yield "fast", {"loss": float(torch.stack(losses).mean()), "held_out_loss": current, "rate": rate}
            if best.waited >= (3 if self.last else 2) and end == steps and step + block < end:
                # No more gain: bring the rate down within one more block.
                end, peak = step + block, rate / block
        best.restore(self.likelihood)
        if self.last:
            best.restore(average)
            average.flow.transform.forget()
            gains = test_losses(average) - test_losses(self.likelihood)
            if gains.mean() < min(gains.std() / len(gains) ** 0.5, 0.02):
                self.likelihood.flow.transform.forget()

    def _weighted_draws(self) -> Draws:
        dim, state = self.problem.prior.support.free_dim, self.state
        thrift = min(1.0, max(0.25, 100 / self.likelihood.evaluation_cost))
        count = max(round(4000 * thrift * min(1.0, 0.3 + self.work)), min(20 * parameters_per_component(dim), 20_000))
        power = E("BETA", 0.3) / math.sqrt(len(self.problem.observed))
        state.widened = self.target.approach(state.widened, count, power)
        mixture = self.target.approach(state.widened, count, 1.0)
        if self.last:
            mixture = self.target.approach(mixture, 3 * count, 1.0, 32)
        return self.target.draw(mixture, min(10 * count, 60_000) if self.last else count, 1.0)

    def _train_posterior(self, draws: Draws) -> Iterator[Block]:
        testing, weights = held_out(len(draws.free)), draws.weights
        points, chances = draws.free[~testing], weights[~testing]

        def test_loss(density: nn.Module) -> float:
            with torch.no_grad():
                return -float(density.log_prob(draws.free[testing]) @ weights[testing] / weights[testing].sum())

        base, loss = None, math.inf
        for size in sorted({affordable_components(chances, points.shape[1], most) for most in (_SIZES if self.last else (12,))}):
            used = slice(None, None, 1 if size in (1, _SIZES[-1]) else max(len(points) // 15_000, 1))
            mixture = fit_mixture(points[used], chances[used], size, 25 if self.last else 8)
            gain = loss - test_loss(mixture)
            if base is None or gain > 0:
                base, loss = mixture, loss - gain if base else test_loss(mixture)
            if gain < _GAIN:
                break
        self.posterior.start_from(base)
        best = _Best(self.posterior, test_loss(self.posterior), _GAIN / 5)
        blocks, block = (8, round(_BLOCK * min(self.work, 1)) + 1) if self.last else (1, 2)
        for index in range(blocks):
            rate = _SLOW_RATE * (1 - index / blocks)
            for rows in torch.multinomial(chances, block * 512, True).split(512):
                self.descend("slow", -self.posterior.log_prob(points[rows]).mean(), rate)
            current = test_loss(self.posterior)
            best.offer(current)
            yield "slow", {"loss": current, "rate": rate}
            if best.waited >= 2 or loss - best.loss < _GAIN / 5:
                break
        best.restore(self.posterior)


class _Best:
    """Keeps the weights at which a module's held-out loss was least, and counts the offers since a real gain."""

    def __init__(self, module: nn.Module, loss: float, gain: float) -> None:
        self._module, self._gain = module, gain
        self.loss = self._mark = math.inf
        self.waited = 0
        self.offer(loss if math.isfinite(loss) else 1e300)

    def offer(self, loss: float) -> None:
        self._mark, self.waited = (loss, 0) if loss < self._mark - self._gain else (self._mark, self.waited + 1)
        if loss < self.loss:
            self.loss = loss
            self._weights = {name: value.clone() for name, value in self._module.state_dict().items()}

    def restore(self, module: nn.Module) -> None:
        module.load_state_dict(self._weights)
