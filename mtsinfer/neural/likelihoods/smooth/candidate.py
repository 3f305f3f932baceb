"""A smooth mean under one noise law, as a candidate for the likelihood."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import torch
from torch import Tensor
from torch.nn import functional

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.likelihoods.form import Form, pairs, with_gaps
from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.counts import CountLaw, are_counts
from mtsinfer.neural.likelihoods.smooth.normal import CorrelatedLaw, NormalLaw
from mtsinfer.neural.state import Runs

# One of Newton's steps takes runs × outputs × functions² products. About this many keep a fit to seconds.
_PRODUCTS = 1.5e9
_MOST_RUNS = 25_000
# The errors of many observations add up, so there may be this many runs for each, with up to _MOST_WORK times
# the usual work.
_RUNS_PER_OBSERVATION = 100
_MOST_WORK = 16
# However little work there is to be, so many runs and products are cheap.
_TRIAL_RUNS = 1500
_LEAST_PRODUCTS = 1e8
# A function needs this many runs, and a covariance this many for each output.
_RUNS_PER_FUNCTION = 2
_RUNS_PER_OUTPUT = 20
_LEAST_RUNS = 50
# An output costs this share of what it would in a network.
_OUTPUT_COST = 0.1
# The likelihood is computed for about this many numbers at a time.
_CHUNK = 200_000
# Runs are scored for so many at a time, which stay in the processor's cache.
_SCORED = 80_000


class Law(Protocol):
    def log_prob(self, design: Tensor, values: Tensor) -> Tensor: ...


def laws_for(form: Form, data: Dataset, runs: Runs, near: int) -> list[str]:
    """The noise laws that these outputs could have, and that ``near`` runs are enough for."""
    kept = form.coding.kept
    if near < max(_LEAST_RUNS, _RUNS_PER_FUNCTION * _least_size(form)) or not form.seen.any():
        return []
    counted = all(are_counts(each[:, kept].nan_to_num()) for each in (runs.outputs, data.values))
    whole = bool(form.seen.all()) and not form.coding.cells
    possible = {
        "counts": counted,
        "normal": True,
        "correlated": whole and 1 < len(kept) <= min(near, _TRIAL_RUNS) / _RUNS_PER_OUTPUT,
    }
    return [name for name in possible if possible[name]]


class SmoothLikelihood:
    """Each output's mean is a quadratic plus a Gaussian process in θ and the context, fitted exactly."""

    normalized = True
    law: Law

    def __init__(
        self, name: str, form: Form, data: Dataset, runs: Runs, weights: Tensor, work: float = 1.0
    ) -> None:
        """Fit the law of this ``name`` to the ``runs`` of any weight, of which none has failed."""
        self.name = name
        self.form = form
        self._data = data
        self._runs = runs
        self._weights = weights
        self._work = work
        width = len(form.coding.kept)
        work *= min(max(_RUNS_PER_OBSERVATION * len(data.values) / _MOST_RUNS, 1), _MOST_WORK)
        products = work * _PRODUCTS / width
        most = min(products / _least_size(form) ** 2, work * _MOST_RUNS)
        rows = weights.nonzero()[:, 0]
        rows = rows[torch.randperm(len(rows))[: int(max(most, _TRIAL_RUNS))]]
        self.partial = len(rows) < weights.count_nonzero()
        inputs = form.conditions(runs[rows])
        size = min(
            (max(products, _LEAST_PRODUCTS / width) / len(rows)) ** 0.5, len(rows) / _RUNS_PER_FUNCTION
        )
        self._basis = Basis.fit(inputs, int(size))
        values = self._values(runs.outputs[rows])[0]
        design = self._basis(inputs)
        arguments = design, self._basis.groups, values, weights[rows]
        fits: dict[str, Callable[[], Law]] = {
            "counts": lambda: CountLaw.fit(*arguments, self._largest()),
            "normal": lambda: NormalLaw.fit(*arguments, form.coding.discrete),
            "correlated": lambda: CorrelatedLaw.fit(design, self._basis, values, weights[rows]),
        }
        self.law = fits[name]()
        self._observed, slopes = self._values(data.values)
        self._slope = slopes.sum()
        self._context = form.observed_context(data)
        self.cost = 1 + _OUTPUT_COST * (width + len(self._basis.groups) * (name == "correlated")) * len(
            data.values
        )

    def fitted(self) -> dict[str, Any]:
        """All that :meth:`log_probs` needs besides the form, for :meth:`restored`."""
        return {"name": self.name, "basis": self._basis, "law": self.law}

    @classmethod
    def restored(cls, form: Form, fitted: dict[str, Any]) -> Self:
        """A model without runs or data, which only scores runs."""
        model = cls.__new__(cls)
        model.form = form
        model.name = fitted["name"]
        model._basis = fitted["basis"]
        model.law = fitted["law"]
        return model

    def on_half(self) -> Self:
        """The same model from a random half of the runs."""
        half = self._weights * (torch.randperm(len(self._weights)) % 2)
        return type(self)(self.name, self.form, self._data, self._runs, half, self._work / 2)

    def log_likelihood(self, theta: Tensor) -> Tensor:
        total = theta.new_empty(len(theta))
        size = max(_CHUNK // (len(self._observed) * (self._observed.shape[1] + len(self._basis.groups))), 1)
        for start in range(0, len(theta), size):
            design = self._basis(pairs(self.form.parameters(theta[start : start + size]), self._context))
            total[start : start + size] = self.law.log_prob(design, self._observed[None]).sum(1)
        return total + self._slope

    def log_probs(self, runs: Runs, theta: Tensor) -> Tensor:
        values, slopes = self._values(runs.outputs)
        table = theta.new_empty(theta.shape[:2])
        size = max(_SCORED // (values.shape[1] + len(self._basis.groups)), 1)
        for column, each in enumerate(theta.unbind(1)):
            conditions = self.form.conditions(runs.at(each))
            for rows in (slice(start, start + size) for start in range(0, len(runs), size)):
                table[rows, column] = self.law.log_prob(self._design(conditions[rows]), values[rows])
        return table + slopes[:, None]

    def _design(self, conditions: Tensor) -> Tensor:
        """The rows of one group often share their conditions, which are then computed once."""
        fresh = functional.pad((conditions[1:] != conditions[:-1]).any(1), (1, 0), value=True)
        if fresh.all() or conditions.requires_grad:
            return self._basis(conditions)
        return self._basis(conditions[fresh])[fresh.cumsum(0) - 1]

    def _values(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs as the law takes them, and what turns its log density into one in their own units."""
        form = self.form
        seen = form.seen[form.patterns(len(outputs))]
        if self.name == "counts":
            counts = outputs[:, form.coding.kept].nan_to_num()
            return torch.stack([counts * seen, seen.double()], -1), counts.new_zeros(len(counts))
        return with_gaps(form.coding(outputs), seen), form.log_slope(outputs)

    def _largest(self) -> Tensor:
        outputs = self._runs.outputs, self._data.values
        return torch.stack([each.nan_to_num().amax(0) for each in outputs]).amax(0)[self.form.coding.kept]


def _least_size(form: Form) -> int:
    return 2 + 2 * (form.parameters.dim + form.context.dim)
