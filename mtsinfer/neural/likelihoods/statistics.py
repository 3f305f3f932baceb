"""A candidate that learns statistics of the data, and how θ acts on them, by telling which θ gave an output.

It never learns the outputs' own law, so it spends nothing on what θ does not change, and errs in other
ways than a density does.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.state import Runs
from mtsinfer.neural.training.descent import Schedule, steps_and_batch
from mtsinfer.neural.training.epochs import Epochs

_WIDTH = 32
# The statistics beyond one for each parameter. They let the data change the posterior's width and shape.
_FURTHER = 8
# A series is read through windows of this many steps.
_WINDOW = 4
# In training, an output is matched against this many parameter vectors for each parameter.
_RIVALS = 200
_MOST_RIVALS = 2000
# In standard deviations: a score counts as no larger, so that one wild value cannot decide.
_LARGEST = 6.0
# The regression from which it starts takes this many values, and a penalty of so many runs for each input.
_REGRESSED_VALUES = 2_000_000
_RIDGE = 0.05
# Outputs are coded for about this many values at a time.
_CHUNK = 200_000
_LEAST_RUNS = 200
_RUNS_PER_INPUT = 5
# A step costs more than a density's, since each output meets many parameter vectors.
_STEP_SHARE = 0.7
_LEAST_BATCH = 24
_LARGEST_BATCH = 256
_RATE = 1e-2
# The held-out loss is taken over about this many output values.
_TEST_VALUES = 30_000


class StatisticsLikelihood(nn.Module):
    """log p(y | θ) = η(θ) · s(y) − A(θ), up to a term in y alone. Networks give η, s and A.

    It starts as the normal law that a linear regression of θ on the outputs implies.
    """

    normalized = False
    cost = 1.0
    rows_per_run = 1
    weight_decay = 0.1
    data: Dataset
    whitening: Tensor
    center: Tensor
    regression: Tensor
    curvature: Tensor

    def __init__(self, form: Form, data: Dataset, runs: Runs, weights: Tensor) -> None:
        super().__init__()
        self.form = form
        self.data = data
        self._uneven = bool((form.seen != form.seen[0]).any())
        self._steps = form.seen.shape[1] if form.seen.ndim == 3 else 1
        near = runs[weights.nonzero()[-max(_REGRESSED_VALUES // runs.outputs.shape[1], 100) :, 0]]
        theta = form.parameters(near.theta)
        dim = theta.shape[1]
        self.register_buffer("center", theta.mean(0))
        self.register_buffer("whitening", _inverse_root(theta.T.cov().view(dim, dim)))
        features, context = self._features(near.outputs, near.context)
        self.passes = 1 + features[0].numel() / (_WINDOW if self._steps > 1 else _WIDTH)
        self.reader = _layers(_WINDOW * features.shape[2] + 1, _WIDTH, 1) if self._steps > 1 else None
        inputs = _WIDTH if self.reader else features.shape[2]
        self.statistics = _layers(inputs + context.shape[1], dim + _FURTHER, 2)
        self.effects = _layers(dim, 1 + _FURTHER, 2)
        self.linear = nn.Linear(features.shape[2], dim, bias=False)
        self.quadratic = nn.Parameter(torch.zeros(dim, dim))
        with torch.no_grad():
            for part in (*self.statistics[-1].parameters(), self.linear.weight):
                part.zero_()
            next(self.effects[-1].parameters())[0] = 0
        self._regress(self._white(near.theta), features.mean(1))
        self.float()

    @staticmethod
    def suits(form: Form, runs: int) -> bool:
        """Whether so many ``runs`` are enough for the regression from which it starts."""
        inputs = form.parameters.dim + 2 * len(form.coding.kept)
        return bool(form.seen.any()) and runs >= _LEAST_RUNS + _RUNS_PER_INPUT * inputs

    def log_likelihood(self, theta: Tensor) -> Tensor:
        with torch.no_grad():
            total = self._of(self.data.values, self.data.context).sum(0)
        natural, offsets = self._natural(theta)
        return (natural @ total - len(self.data.values) * offsets).cpu().double()

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        natural, offsets = self._natural(theta.flatten(0, 1))
        products = natural.unflatten(0, theta.shape[:2]) @ self._of(runs.outputs, runs.context)[..., None]
        return (products[..., 0] - offsets.view(theta.shape[:2])).cpu().double()

    def losses(self, runs: Runs, weights: Tensor, size: int) -> Iterator[Tensor]:
        """Minus the mean log share that each output of a batch gives to its own θ."""
        # The parameters to choose from must be drawn as an output's own were.
        weights = ((weights == 1) & runs.succeeded).double()
        epochs = Epochs(weights)
        pool = weights.nonzero()[:, 0]
        white = self._white(runs.theta)
        rivals = min(_RIVALS * white.shape[1], _MOST_RIVALS, len(pool))
        ahead = max(_CHUNK // (size * runs.outputs.shape[1]), 1)
        while True:
            rows = epochs.take(min(ahead, 25) * size)
            coded = self._features(runs.outputs[rows], None if runs.context is None else runs.context[rows])
            for own, features, context in zip(*(part.split(size) for part in (rows, *coded)), strict=True):
                others = pool[torch.randint(len(pool), (rivals,))]
                natural, offsets = self._effects(white[torch.cat([own, others])])
                table = torch.addmm(-offsets, self._read(features, context), natural.T)
                yield functional.cross_entropy(table, torch.arange(len(own), device=table.device))

    def tester(self, runs: Runs, weights: Tensor) -> Callable[["StatisticsLikelihood"], Tensor]:
        """Gives a copy's loss on each of some held-out ``runs``, against the θ of all of them."""
        most = min(max(_TEST_VALUES // runs.outputs.shape[1], _LEAST_BATCH), _MOST_RIVALS)
        runs = runs[((weights == 1) & runs.succeeded).nonzero()[-most:, 0]]
        coded = self._features(runs.outputs, runs.context)

        @torch.no_grad()
        def losses(network: StatisticsLikelihood) -> Tensor:
            natural, offsets = network._natural(runs.theta)
            table = torch.addmm(-offsets, network._read(*coded), natural.T)
            return -table.log_softmax(1).diagonal().cpu().double()

        return losses

    def schedule(self, work: float, runs: float, last: bool) -> Schedule:
        steps, batch = steps_and_batch(work, self.passes)
        return Schedule.of(steps * _STEP_SHARE, min(batch, _LARGEST_BATCH), runs, _RATE)

    def refit(self, runs: Runs, weights: Tensor) -> None:
        """The networks have learned to undo the errors of the regression, so it stays."""

    def reopen(self) -> None:
        """Nothing was simplified after the last spell."""

    def _regress(self, white: Tensor, features: Tensor) -> None:
        design = functional.pad(features, (1, 0), value=1.0)
        gram = design.T @ design + _RIDGE * design.shape[1] * torch.eye(design.shape[1])
        coefficients = torch.linalg.solve(gram, design.T @ white)
        misses = white - design @ coefficients
        left = misses.T @ misses / max(len(design) - design.shape[1], 1)
        # Noise cannot make the posterior wider than the runs' own spread.
        values, vectors = torch.linalg.eigh(left)
        precision = vectors / values.clamp(1e-4, 1) @ vectors.T
        self.register_buffer("regression", coefficients @ precision)
        self.register_buffer("curvature", precision - torch.eye(len(left)))

    def _features(self, outputs: Tensor, context: Tensor | None) -> tuple[Tensor, Tensor]:
        """``(n, T, f)`` for each step, with a single step where a run is no series, and the context."""
        form = self.form
        count = len(outputs)
        seen = form.seen[form.patterns(count)].view(count, self._steps, -1)
        scores = form.coding(outputs.reshape(count * self._steps, -1))[..., 0].view_as(seen)
        parts = [scores.clamp(-_LARGEST, _LARGEST) * seen]
        if self._uneven or (self._steps > 1 and not form.seen.all()):
            parts.append(~seen)
        return self._placed(torch.cat(parts, -1)), self._placed(form.context(context, count))

    def _of(self, outputs: Tensor, context: Tensor | None) -> Tensor:
        # Each piece starts the patterns of gaps anew, so it holds a whole number of them.
        kinds = len(self.form.seen)
        size = max(_CHUNK // (outputs.shape[1] * kinds), 1) * kinds
        pieces = (slice(start, start + size) for start in range(0, len(outputs), size))
        coded = (self._features(outputs[rows], None if context is None else context[rows]) for rows in pieces)
        return torch.cat([self._read(*each) for each in coded])

    def _read(self, features: Tensor, context: Tensor) -> Tensor:
        means = features.mean(1)
        inputs = means
        if self.reader:
            windows = functional.pad(features, (0, 0, _WINDOW - 1, 0)).unfold(1, _WINDOW, 1).flatten(2)
            time = torch.linspace(-1, 1, self._steps).to(features)[:, None].expand(len(features), -1, -1)
            # A mean over many steps varies little between runs, and is magnified to make up for that.
            inputs = self.reader(torch.cat([windows, time], -1)).mean(1) * self._steps**0.25
        linear = self.regression[0] + means @ self.regression[1:] + self.linear(means)
        return self.statistics(torch.cat([inputs, context], -1)) + functional.pad(linear, (0, _FURTHER))

    def _white(self, theta: Tensor) -> Tensor:
        return (self._placed(self.form.parameters(theta)) - self.center) @ self.whitening

    def _natural(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return self._effects(self._white(theta))

    def _effects(self, white: Tensor) -> tuple[Tensor, Tensor]:
        """η and A."""
        effects = self.effects(white)
        offsets = (white @ (self.curvature + self.quadratic) * white).sum(1) / 2 + effects[:, 0]
        return torch.cat([white, effects[:, 1:]], -1), offsets

    def _placed(self, values: Tensor) -> Tensor:
        return values.to(self.center.dtype).to(self.center.device)


def _layers(inputs: int, outputs: int, depth: int) -> nn.Sequential:
    layers: list[nn.Module] = []
    for size in [inputs, *[_WIDTH] * (depth - 1)]:
        layers += [nn.Linear(size, _WIDTH), nn.SiLU()]
    return nn.Sequential(*layers, nn.Linear(_WIDTH, outputs))


def _inverse_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=1e-8).rsqrt()
