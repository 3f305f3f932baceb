"""One round of Algorithm 3: a LightningModule with fast optimizers and a slow one."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mtsinfer.data.dataset import Dataset
from mtsinfer.flows.iaf import PosteriorFlow
from mtsinfer.neural.likelihoods.contract import Candidate
from mtsinfer.neural.pool import Entry, Pool
from mtsinfer.neural.state import NeuralState, Runs
from mtsinfer.neural.training.trainee import Trainee
from mtsinfer.priors import Prior
from mtsinfer.results.record import Standing
from mtsinfer.sampling.importance import Target
from mtsinfer.sampling.region import free_log_prior

# A block of steps ends in its timescale, and in what was measured besides its loss and its rate.
Block = tuple[str, dict[str, float]]

_LONGEST_GRADIENT = 1.0
# A run is near the posterior unless its density there is below this quantile of the draws'.
FAR = 0.002
# Up to _DOUBTFUL_RUNS the error often lies near its check's limit, so twice as many replicas measure it.
_REPLICAS = 3
_DOUBTFUL_RUNS = 4000


class Round(LightningModule):
    """Fits the likelihood and then the posterior to the simulations so far, and leaves both in ``state``.

    A Lightning step runs a block of optimizer steps, so that the framework's overhead does not count.

    Args:
        last: whether this round's posterior is the answer.

    Attributes:
        entries: the candidates for the likelihood, by name. :meth:`fast` leaves them here.
        standings: what held-out runs made of each, the heaviest first.
        network: the best density that was trained on all runs. It also knows where runs fail.
        densest: the candidate under which held-out outputs were most probable, where there was a choice.
        replicas: after a last round, the heaviest candidate as it might have been with other runs.
    """

    def __init__(self, prior: Prior, data: Dataset, state: NeuralState, settings: Any, last: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.prior = prior
        self.data = data
        self.state = state
        self.settings = settings
        self.last = last
        # What this round's runs were drawn from.
        self._proposals = [copy.deepcopy(each) for each in (state.posterior, state.tempered) if each and last]
        state.posterior = state.posterior or self.first_posterior()
        self.weights = self.training_weights()
        self.idle = torch.zeros(data.values.shape[1], dtype=torch.bool)
        self.networks = nn.ModuleDict()
        self.trainees: dict[str, Trainee] = {}
        self.entries: dict[str, Entry] = {}
        self.standings: list[Standing] = []
        self.replicas: list[Candidate] = []
        self.densest: str | None = None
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
    def network(self) -> Any:
        entries = (self.entries[standing.name] for standing in self.standings)
        return next(entry.model for entry in entries if not entry.local)

    @property
    def target(self) -> Target:
        return self.target_of(self.pool())

    def pool(self, version: Callable[[Entry], Candidate] = lambda entry: entry.model) -> Pool:
        """The candidates that have any weight, or another ``version`` of each."""
        used = [standing for standing in self.standings if standing.weight]
        return Pool([version(self.entries[each.name]) for each in used], [each.weight for each in used])

    def target_of(self, candidate: Candidate) -> Target:
        """Prior × likelihood."""
        network = self.network
        return Target(self.prior, lambda theta: candidate.log_likelihood(theta) + network.log_chance(theta))

    def log_proposal(self, free: Tensor) -> Tensor:
        """The log density from which the last round's runs were drawn."""
        densities = [each.log_prob(free) for each in self._proposals] or [free_log_prior(self.prior, free)[1]]
        return torch.stack(densities).logsumexp(0) - math.log(len(densities))

    def near(self, free: Tensor, log_q: Tensor, far: float = FAR) -> Tensor:
        """Marks the runs near the posterior, whose draws ``free`` have the densities ``log_q``."""
        tempered = self.state.tempered
        sharp = len(self.data.values) > 1 or self.network.rows_per_run > 1
        if not (sharp and tempered and self.state.all_inherited):
            return self._runs_above(self.posterior, log_q.quantile(far), free)
        # Many observations make a posterior so narrow that it holds no run of the prior, though those around
        # it teach.
        draws = tempered.sample(len(free))
        return self._runs_above(tempered, tempered.log_prob(draws).quantile(far), draws)

    def _runs_above(self, density: Any, height: Tensor, draws: Tensor) -> Tensor:
        """Marks the runs at which ``density`` is above ``height``. Only those amid its ``draws`` can be."""
        runs = self.state.runs
        support = self.prior.support
        free = support.unconstrain(runs.theta)
        if sizes := self.data.noise and int(support.varying[self.prior.dim - self.data.noise.sizes :].sum()):
            # The simulator never saw the noise's sizes, so a run serves for all of them.
            free[:, -sizes:] = draws[:, -sizes:].median(0).values
        low, high = draws.aminmax(dim=0)
        amid = ((free - (low + high) / 2).abs() <= high - low).all(-1)
        amid &= runs.succeeded & support.contains(runs.theta)
        return amid.masked_scatter(amid, density.log_prob(free[amid]) > height) if amid.any() else amid

    def predictive(self, free: Tensor) -> Runs:
        """Runs at the posterior: those made since training, or else the nearest to its draws ``free``."""
        runs = self.state.runs
        if len(runs) > self.state.trained_on[-1]:
            runs = runs[self.state.trained_on[-1] :]
            return self.network.measured(runs[runs.succeeded])
        runs = runs[runs.succeeded]
        points, simulated = (
            torch.linalg.solve_triangular(self.posterior.scale, (rows - free[0]).T, upper=False).T
            for rows in (free[:1000], self.prior.support.unconstrain(runs.theta))
        )
        nearest = torch.cat([torch.cdist(piece, simulated).argmin(-1) for piece in points.split(50)])
        return self.network.measured(runs[nearest.unique()])

    def first_posterior(self) -> PosteriorFlow:
        raise NotImplementedError

    def training_weights(self) -> Tensor:
        """For each run, 1 where the likelihood must be accurate, and less elsewhere."""
        raise NotImplementedError

    def fast(self) -> Iterator[Block]:
        """Fit the likelihood, pausing after each block of steps."""
        raise NotImplementedError

    def slow(self) -> Iterator[Block]:
        """Train the posterior, pausing after each block of steps."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The slow one. Held-out runs decide which networks are trained, so each brings its own."""
        return torch.optim.Adam([{"params": list(self.posterior.parameters())}], foreach=True)

    def enrol(
        self, name: str, network: nn.Module, optimizer: Callable[[Any], torch.optim.Optimizer]
    ) -> Trainee:
        """Put a network on the Trainer's device, with the last round's weights where they fit."""
        self.state.warm(name, network)
        self.networks[name] = network.to(
            self.device, torch.float64 if self.trainer.precision == "64-true" else torch.float32
        )
        trainee = Trainee(network, optimizer(network), self.state.runs, self.weights, self._descend_fast)
        self.trainees[name] = trainee
        return trainee

    def descend_slowly(self, loss: Tensor, rate: float) -> None:
        optimizer: Any = self.optimizers(use_pl_optimizer=False)
        self._descend("slow", optimizer, loss, rate)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self._finished else None

    def training_step(self, index: int) -> None:
        block = next(self._blocks, None)
        if block is None:
            if self.last:
                self.replicate()
            self.state.finish_round(self.networks.state_dict(), self.prior.support)
            self._finished = True
        else:
            self._record(*block)
        self.on_block()

    def replicate(self) -> None:
        """Fit the heaviest candidate again to random halves of the runs, to see its error."""
        steps = self.state.steps.copy()
        count = _REPLICAS * (2 if len(self.state.runs) <= _DOUBTFUL_RUNS else 1)
        self.replicas = [self.entries[self.standings[0].name].on_half() for _ in range(count)]
        self.state.steps = steps

    def _descend_fast(self, optimizer: torch.optim.Optimizer, loss: Tensor, rate: float) -> None:
        self._descend("fast", optimizer, loss, rate)

    def _descend(self, timescale: str, optimizer: torch.optim.Optimizer, loss: Tensor, rate: float) -> None:
        """A step whose gradient is not finite is left out. Lightning's wrappers would slow it down."""
        (group,) = optimizer.param_groups
        group["lr"] = rate
        parameters = group["params"]
        for parameter in parameters:
            parameter.grad = None
        loss.backward(inputs=parameters)
        if torch.nn.utils.clip_grad_norm_(
            parameters, _LONGEST_GRADIENT, foreach=loss.is_cpu or None
        ).isfinite():
            optimizer.step()
        self.state.steps[timescale] += 1
        self._steps.append((loss.detach(), rate))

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
