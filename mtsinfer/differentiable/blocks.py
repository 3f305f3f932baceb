"""A recursion as a Lightning module that runs a block of iterations in each step, and can be resumed."""

import itertools
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from mtsinfer import storage
from mtsinfer.approximation.sample_sizes import SampleSizes
from mtsinfer.approximation.schedules import StepSizes
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.differentiable.budgets import DoublingSizes, Schedule, affordable_batch
from mtsinfer.differentiable.checks import check_reach
from mtsinfer.differentiable.estimators.glr import Glr
from mtsinfer.differentiable.estimators.model import CheckedModel
from mtsinfer.differentiable.spaces import BoxSpace
from mtsinfer.differentiable.start import Start
from mtsinfer.differentiable.trackers import Tracker
from mtsinfer.errors import InputError
from mtsinfer.fitting.driver import Driver
from mtsinfer.fitting.folder import RunFolder
from mtsinfer.seeding import seeded

# The tracker's steps and the answer's. Both act on quantities without units, so they suit any model and data.
FAST = StepSizes(1.0, 0.55)
SLOW = StepSizes(0.7, 0.65)
# The answer waits until the tracker has seen more than one batch.
WARM_UP = 2

# Blocks can be far quicker than a write to disk.
_CHECKPOINT_SECONDS = 0.25
# A plot of a trace shows no more points than this.
_TRACE_LENGTH = 400
# A score from one or two effective draws can be wild. From this count to the next the step grows to its full
# size.
_DAMPED_DRAWS = 1.5
_UNDAMPED_DRAWS = 4.5
# Below them the answer still takes this share of its step, so that it can leave a bad place.
_LEAST_DAMPING = 0.01


@dataclass(frozen=True)
class Setup:
    """What a recursion works on. It plans for ``first_budget``, and ends before ``limit`` draws are spent."""

    model: CheckedModel
    space: BoxSpace
    start: Start
    names: list[str]
    seed: int
    budget: int
    first_budget: int
    limit: int


class RecursionModule(LightningModule):
    """Subclasses define :meth:`recursion`, and list in ``saved`` the tensors that a checkpoint must hold.

    Each block has its own random stream, so a run that resumes after any block equals one that never stopped.

    Attributes:
        history: a row for each iteration: its batch size, then a value for each of ``columns``.
        outer: how many values of θ an iteration simulates at.
        block: the iterations in one Lightning step.
        checking_draws: those that :meth:`check_draws` needs, which the recursion leaves unspent.
    """

    block = 8
    checking_draws = 0
    last_iteration = math.inf
    saved: tuple[str, ...] = ()
    sizes: SampleSizes | DoublingSizes
    tracker: Tracker

    def __init__(self, problem: Setup, kinds: tuple[str, ...]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem = problem
        self.space = problem.space
        self.estimator = problem.start.estimator
        self.sample = problem.start.sample
        self.columns = [f"{kind}{name}" for kind in kinds for name in problem.names]
        self.history: list[Tensor] = []
        self.outer = 1
        self._work = 0
        self._done = False

    def recursion(self, schedule: Schedule) -> Iterator[Tensor]:
        """Do an iteration for each number k and batch size of ``schedule``, and yield its row."""
        raise NotImplementedError

    def settled(self, work: int) -> bool:
        """Whether the rest of the budget may go unspent."""
        return False

    def damping(self) -> float:
        """The share of its step that the answer takes, which is small while few draws count."""
        if self.estimator.exact or isinstance(self.estimator, Glr):
            return 1.0
        share = (self.tracker.fewest_draws - _DAMPED_DRAWS) / (_UNDAMPED_DRAWS - _DAMPED_DRAWS)
        return min(max(share, _LEAST_DAMPING), 1.0)

    def run(self, driver: Driver, folder: RunFolder, checkpoint: storage.Stored | None) -> None:
        problem = self.problem
        if checkpoint is not None and self._continues(checkpoint):
            self._restore(checkpoint)
        self._folder = folder
        self._saved_at = -math.inf
        self._rows = self.recursion(self._schedule())
        with driver.bar(problem.limit, "draws", problem.model.spent) as self._bar:
            driver.run(self)
        if len(self.history) <= 2 * WARM_UP:
            raise InputError(
                f"budget={problem.budget} left room for only {len(self.history)} iterations. "
                "Raise the budget, or lower batch_size."
            )

    def configure_optimizers(self) -> None:
        return None

    def on_train_batch_start(self, batch: int, batch_idx: int) -> int | None:
        return -1 if self._done else None

    def training_step(self, index: int) -> None:
        model = self.problem.model
        start = len(self.history)
        spent = self.problem.model.spent
        with seeded(self.problem.seed, "block", start):
            for row in itertools.islice(self._rows, self.block):
                self.history.append(torch.cat([row.new_tensor([self._count]), row]))
                self._work += (model.spent - self._spent_before) * self.estimator.work(self.sample)
        self._done = len(self.history) < start + self.block or self.settled(self._work)
        self._bar.update(model.spent - spent)
        if not self.history:
            return
        metrics = dict(zip(self.columns, self.history[-1][1:].tolist(), strict=True))
        # Callbacks see them through Lightning. The logger gets them by iteration, not by Lightning's step.
        self.log_dict(metrics, logger=False)
        if self.logger is not None:
            self.logger.log_metrics(metrics, len(self.history))
        if self._folder.path and (self._done or time.monotonic() > self._saved_at + _CHECKPOINT_SECONDS):
            self._save()

    def check_draws(self) -> list[Check]:
        """The check that the tracker rests on enough draws."""
        exact = self.problem.start.conditional.exact
        glr = isinstance(self.estimator, Glr)
        return [check_reach(self.tracker.effective_draws, self.sample.values[0], exact, glr)]

    def traces(self) -> dict[str, Tensor]:
        steps = torch.linspace(1, len(self.history), min(len(self.history), _TRACE_LENGTH)).round().long()
        rows = torch.stack(self.history)[steps - 1, 1:]
        named = zip(self.columns, rows.unbind(-1), strict=True)
        return {name: torch.stack([steps.double(), values], -1) for name, values in named if "/" in name}

    def _schedule(self) -> Schedule:
        """Each further iteration's number and batch size, for as long as the budget lasts."""
        limit = self.problem.limit - self.checking_draws
        for k in itertools.count(len(self.history) + 1):
            self._spent_before = self.problem.model.spent
            self._count = affordable_batch(self.sizes, k, (limit - self._spent_before) // self.outer)
            if not self._count or k > self.last_iteration:
                return
            yield k, self._count

    def _tensors(self) -> dict[str, Tensor]:
        tensors = storage.prefixed("tracker", self.tracker._asdict())
        for name in self.saved:
            value = getattr(self, name)
            tensors |= storage.prefixed(name, value) if isinstance(value, dict) else {name: value}
        return tensors

    def _save(self) -> None:
        problem = self.problem
        tensors = self._tensors() | {"history": torch.stack(self.history)}
        fields = {"spent": problem.model.spent, "work": self._work, "done": self._done}
        fields |= {"budget": problem.budget, "first_budget": problem.first_budget, "limit": problem.limit}
        self._folder.save_checkpoint(tensors, fields)
        self._saved_at = time.monotonic()

    def _continues(self, checkpoint: storage.Stored) -> bool:
        """False where another version's start chose other points to track, so that the run begins again."""
        own = self._tensors()
        stored = checkpoint.tensors
        if all(own[name].shape == stored[name].shape for name in own.keys() & stored.keys()):
            return True
        warnings.warn(
            "This run was begun by a version of mtsinfer that tracked the observations in another way. "
            "It starts again, and spends its whole budget anew.",
            stacklevel=2,
        )
        return False

    def _restore(self, checkpoint: storage.Stored) -> None:
        tensors = checkpoint.tensors
        fields = checkpoint.fields
        self.history = list(tensors["history"])
        self.tracker = Tracker(**storage.under("tracker", tensors))
        for name in self.saved:
            setattr(self, name, tensors[name] if name in tensors else storage.under(name, tensors))
        self._work = fields["work"]
        self.problem.model.spent = fields["spent"]
        self._done = fields["done"] and fields["budget"] == self.problem.budget
        if fields["done"] and not self._done:
            # The finished run went on to spend what it had set aside for its checks.
            self.problem.model.spent += fields["budget"] - fields["limit"]
