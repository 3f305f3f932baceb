"""One round of Algorithm 3: a LightningModule with a fast optimizer and a slow one."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.flows.maf import LikelihoodFlow
from mtsinfer.flows.mixture import held_out
from mtsinfer.neural.correction import Correction
from mtsinfer.neural.likelihoods.columns import ColumnLikelihood, PlainLikelihood
from mtsinfer.neural.likelihoods.emulator import EmulatedLikelihood
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.likelihoods.series import SeriesLikelihood
from mtsinfer.neural.state import NeuralState, Runs
from mtsinfer.neural.training.descent import Descent, Schedule
from mtsinfer.priors import Prior
from mtsinfer.sampling.importance import Target
from mtsinfer.sampling.region import free_log_prior
from mtsinfer.storage import under

# A block of steps ends in its timescale, and in what was measured besides its loss and its rate.
Block = tuple[str, dict[str, float]]

LIKELIHOODS: dict[str, Any] = {
    "columns": ColumnLikelihood,
    "plain": PlainLikelihood,
    "series": SeriesLikelihood,
    "emulator": EmulatedLikelihood,
}
_LONGEST_GRADIENT = 1.0
# A run is near the posterior unless its density there is below this quantile of the draws'.
FAR = 0.002
# A replica that hardly trains stays where the network was, and hides its error. So each takes _REPLICA_SHARE
# of the last round's steps up to _ENOUGH_STEPS, and beyond that _LEAST_SHARE.
_REPLICA_SHARE, _ENOUGH_STEPS, _LEAST_SHARE = 0.35, 130, 0.08
# Up to _DOUBTFUL_RUNS the error often lies near its check's limit, so twice as many replicas measure it.
_REPLICAS, _DOUBTFUL_RUNS = 3, 4000


def pooled(members: Sequence[Likelihood], theta: Tensor) -> Tensor:
    """The log of the members' mean likelihood. It is high wherever one of them is, so no doubt is lost."""
    return torch.stack([member.log_likelihood(theta) for member in members]).logsumexp(0) - math.log(
        len(members)
    )


class Round(LightningModule):
    """Trains the likelihood and then the posterior on the simulations so far, and leaves both in ``state``.

    A Lightning step runs a block of optimizer steps, so that the framework's overhead does not count.

    Args:
        last: whether this round's posterior is the answer.
        few: whether the whole fit has so few runs that computation should make up for them.
    """

    flow_class: type[LikelihoodFlow]
    correction: Correction | None = None

    def __init__(
        self, prior: Prior, data: Dataset, state: NeuralState, settings: Any, last: bool, few: bool = False
    ) -> None:
        super().__init__()
        self.automatic_optimization, self.few = False, few
        self.prior, self.data, self.state, self.settings, self.last = prior, data, state, settings, last
        # What this round's runs were drawn from.
        self._proposals = [copy.deepcopy(each) for each in (state.posterior, state.tempered) if each and last]
        state.posterior = state.posterior or self.first_posterior()
        self.weights, self.idle = self.training_weights(), self.idle_outputs()
        self.candidates = nn.ModuleDict({name: self.warm(name) for name in self.names()})
        self._names = list(self.candidates)
        self.chosen = self._names[0]
        self.schedules = dict.fromkeys(self.candidates, Schedule(0, 0, 0.0))
        self.replicas: list[Likelihood] = []
        self.on_block: Callable[[], Any] = lambda: None
        self._blocks = itertools.chain(self.fast(), self.slow())
        self._steps: list[tuple[Tensor, float]] = []
        self._finished = False

    @property
    def posterior(self) -> PosteriorFlow:
        """It needs float64, which some devices lack, so it is no child for the Trainer to move."""
        assert self.state.posterior is not None
        return self.state.posterior

    @property
    def likelihood(self) -> Any:
        return self.candidates[self.chosen]

    @property
    def target(self) -> Target:
        return self.target_of(*self.members)

    @property
    def observations(self) -> int:
        return len(self.data.values)

    @property
    def replaced(self) -> bool:
        """Whether a simpler model stands in for the network. It then has replicas of its own."""
        return bool(self.correction and len(self.correction.opinions) > 1)

    @property
    def replica_count(self) -> int:
        return _REPLICAS * (2 if len(self.state.runs) <= _DOUBTFUL_RUNS else 1) * self.last

    @property
    def contested(self) -> bool:
        return len({name.partition("_")[0] for name in self.names()}) > 1

    @property
    def modelled(self) -> Dataset:
        return self.data._replace(values=self.data.values.masked_fill(self.idle, torch.nan))

    @property
    def members(self) -> list[Any]:
        """The likelihoods of the chosen kind, which differ only by the chances of their training."""
        return [each for name, each in self.candidates.items() if name.partition("_")[0] == self.chosen]

    def target_of(self, *members: Likelihood) -> Target:
        """Prior × likelihood."""
        return Target(self.prior, partial(pooled, members))

    def replica_targets(self) -> list[Target]:
        """What the target might have been with other runs."""
        return [self.target_of(each) for each in self.replicas]

    def log_proposal(self, free: Tensor) -> Tensor:
        """The log density from which the last round's runs were drawn."""
        densities = [each.log_prob(free) for each in self._proposals] or [free_log_prior(self.prior, free)[1]]
        return torch.stack(densities).logsumexp(0) - math.log(len(densities))

    def central(self, theta: Tensor) -> Tensor:
        """Marks the half of ``theta`` that lies nearer to the last round's posterior."""
        heights = self.posterior.log_prob(self.prior.support.unconstrain(theta))
        return heights >= heights.median()

    def near(self, free: Tensor, log_q: Tensor, far: float = FAR) -> Tensor:
        """Marks the runs near the posterior, whose draws ``free`` have the densities ``log_q``."""
        return self.runs_above(self.posterior, log_q.quantile(far), free)

    def runs_above(self, density: Any, height: Tensor, draws: Tensor) -> Tensor:
        """Marks the runs at which ``density`` is above ``height``. Only those amid its ``draws`` can be."""
        runs, support = self.state.runs, self.prior.support
        free, (low, high) = support.unconstrain(runs.theta), draws.aminmax(dim=0)
        amid = ((free - (low + high) / 2).abs() <= high - low).all(-1)
        amid &= runs.succeeded & support.contains(runs.theta)
        return amid.masked_scatter(amid, density.log_prob(free[amid]) > height) if amid.any() else amid

    def predictive(self, free: Tensor) -> Runs:
        """Runs at the posterior: those made since training, or else the nearest to its draws ``free``."""
        runs, support = self.state.runs, self.prior.support
        if len(runs) > self.state.trained_on[-1]:
            runs = runs[self.state.trained_on[-1] :]
            return self.likelihood.measured(runs[runs.succeeded])
        runs = runs[runs.succeeded]
        points, simulated = (
            torch.linalg.solve_triangular(self.posterior.scale, (rows - free[0]).T, upper=False).T
            for rows in (free[:1000], support.unconstrain(runs.theta))
        )
        nearest = torch.cat([torch.cdist(piece, simulated).argmin(-1) for piece in points.split(50)])
        return self.likelihood.measured(runs[nearest.unique()])

    def further_checks(self, free: Tensor, log_q: Tensor) -> list[Check]:
        return []

    def kinds(self) -> list[str]:
        """The kinds of likelihood to train, of which one is then ``chosen``."""
        return ["columns"]

    def idle_outputs(self) -> Tensor:
        """Marks the outputs that the likelihood leaves out."""
        return torch.zeros(self.data.values.shape[1], dtype=torch.bool)

    def names(self) -> list[str]:
        """The likelihoods to train: each kind, and any further members of it as ``kind_2`` and so on."""
        return self.kinds()

    def first_posterior(self) -> PosteriorFlow:
        raise NotImplementedError

    def training_weights(self) -> Tensor:
        """For each run, 1 where the likelihood must be accurate, and less elsewhere."""
        raise NotImplementedError

    def fast(self) -> Iterator[Block]:
        """Train the likelihood, pausing after each block of steps."""
        raise NotImplementedError

    def slow(self) -> Iterator[Block]:
        """Train the posterior, pausing after each block of steps."""
        raise NotImplementedError

    def descend(self, timescale: str, loss: Tensor, rate: float) -> None:
        """One step of the fast or the slow optimizer. A step whose gradient is not finite is left out."""
        # Lightning's wrappers around a step would add a tenth to its time.
        optimizers: Any = self.optimizers(use_pl_optimizer=False)
        optimizer = optimizers[-1 if timescale == "slow" else self._names.index(self.chosen)]
        (group,) = optimizer.param_groups
        group["lr"], parameters = rate, group["params"]
        for parameter in parameters:
            parameter.grad = None
        loss.backward(inputs=parameters)
        if torch.nn.utils.clip_grad_norm_(
            parameters, _LONGEST_GRADIENT, foreach=loss.is_cpu or None
        ).isfinite():
            optimizer.step()
        self.state.steps[timescale] += 1
        self._steps.append((loss.detach(), rate))

    def descent(self, weights: Tensor, schedule: Schedule, average: Likelihood) -> Descent:
        """The training of the likelihood on the runs with these ``weights``."""
        losses = self.likelihood.losses(self.state.runs, weights, schedule.batch)
        return Descent(partial(self.descend, "fast"), losses, schedule, self.likelihood, average)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self._finished else None

    def training_step(self, index: int) -> None:
        block = next(self._blocks, None)
        if block is None:
            if self.last and not self.replaced:
                self.replicate()
            self.state.finish_round(self.candidates.state_dict(), self.prior.support)
            self._finished = True
        else:
            self._record(*block)
        self.on_block()

    def replicate(self) -> None:
        """Train copies of the likelihood further on random halves of the runs, to see its error."""
        runs, steps, main = self.state.runs, self.state.steps.copy(), copy.deepcopy(self.likelihood)
        schedule = self.schedules[self.chosen]
        count = round(max(min(_REPLICA_SHARE * schedule.steps, _ENOUGH_STEPS), _LEAST_SHARE * schedule.steps))
        for _ in range(self.replica_count):
            likelihood, weights = self.likelihood, self.weights * (torch.randperm(len(runs)) % 2)
            likelihood.load_state_dict(main.state_dict())
            # A series' baseline is from a sample of steps, whose noise the network has learned to undo.
            if likelihood.rows_per_run == 1 and (weights * runs.succeeded).any():
                likelihood.start(runs, weights * runs.succeeded)
            self.replicas.append(copy.deepcopy(likelihood))
            self.descent(weights, schedule._replace(steps=count), self.replicas[-1]).advance(count)
        self.candidates[self.chosen], self.state.steps = main, steps

    def warm(self, name: str) -> Likelihood:
        """A likelihood with scales for this round's runs, and the last round's weights where they fit."""
        # Where two kinds are compared on the held-out runs, not even their scales may have seen those.
        weights = self.weights * ~held_out(len(self.weights)) if self.contested else self.weights
        likelihood = LIKELIHOODS[name.partition("_")[0]].fit(
            self.flow_class, self.prior, self.modelled, self.state.runs, weights, self.last, self.observations
        )
        own = likelihood.state_dict()
        earlier = {key: value for key, value in under(name, self.state.weights).items() if key in own}
        if all(value.shape == own[key].shape for key, value in earlier.items()):
            likelihood.load_state_dict(earlier, strict=False)
        return likelihood

    def _record(self, timescale: str, measured: dict[str, float]) -> None:
        losses, rates = zip(*self._steps, strict=True)
        self._steps.clear()
        measured = {"loss": float(torch.stack(losses).mean()), "rate": rates[-1], **measured}
        named = {f"{timescale}/{name}": value for name, value in measured.items()}
        for name, value in named.items():
            point = torch.tensor([[self.state.steps[timescale], value]], dtype=torch.float64)
            self.state.traces[name] = torch.cat([self.state.traces.get(name, point[:0]), point])
        named["round"] = len(self.state.trained_on) + 1.0
        # `log` would do the same, at the cost of a training step for each call.
        self.trainer.callback_metrics.update({name: torch.tensor(value) for name, value in named.items()})
        for logger in self.loggers:
            logger.log_metrics(named, self.state.steps.total())
