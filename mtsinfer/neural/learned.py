"""A likelihood that was learned over the whole prior, what can be asked of it, and its file."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.data.dataset import Grid
from mtsinfer.data.measurement import Measurement
from mtsinfer.data.relations import Base, Relations
from mtsinfer.errors import InputError
from mtsinfer.events import Events, is_log
from mtsinfer.fitting.job import Job
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural.coding.cells import Cells
from mtsinfer.neural.coding.history import History
from mtsinfer.neural.coding.inputs import Circles, ContextCoding, ParameterCoding
from mtsinfer.neural.coding.logs import LogCoding
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.coding.scaling import Scaling
from mtsinfer.neural.coding.seams import Seams
from mtsinfer.neural.coding.stand_ins import restored, shown
from mtsinfer.neural.coding.steps import StepCoding
from mtsinfer.neural.likelihoods.field.maps import Maps
from mtsinfer.neural.likelihoods.field.planes import FieldCoding
from mtsinfer.neural.likelihoods.form import Form
from mtsinfer.neural.likelihoods.network import Likelihood
from mtsinfer.neural.likelihoods.smooth.basis import Basis
from mtsinfer.neural.likelihoods.smooth.mean import Mean
from mtsinfer.neural.lineup import NETWORKS
from mtsinfer.neural.noise import with_noise
from mtsinfer.neural.plan import Stage, told_plan
from mtsinfer.neural.rounds import Inheritance, Rounds, function_name
from mtsinfer.neural.settings import Neural
from mtsinfer.neural.state import NeuralState, Runs
from mtsinfer.priors import Prior, as_prior
from mtsinfer.priors.support import Levels, Support
from mtsinfer.readers.arguments import named_rows
from mtsinfer.readers.conditions import context_rows
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.results.posterior import Posterior
from mtsinfer.running.blanks import marked, unmarked
from mtsinfer.running.categories import Categories
from mtsinfer.running.summary import Example
from mtsinfer.sampling.fence import Fence
from mtsinfer.sampling.stored_prior import StoredPrior, Tables
from mtsinfer.seeding import seeded

# Version 2 added the last four fields of the layout, and components with a width for each side.
# Version 3 added the stand-ins for blanks, periodic parameters and outputs, logs and fields.
# Version 4 added the gain and the turns of a field's law, and the trend of a smooth mean.
KIND, VERSION = "likelihood", 4
# A prior is wider than the trained one where over _STRAYS of _COMPARED draws are not allowed by that one,
# or _BEYOND times as many lie beyond all runs, or a parameter's central 80% is _WIDER times as long.
_COMPARED, _STRAYS, _BEYOND, _WIDER = 4000, 0.005, 4, 1.25
# Draws are made for this many values at a time, which bounds their memory.
_DRAWN_VALUES = 1_000_000


@dataclass(frozen=True)
class Layout:
    """The shape and the names of a run's outputs and context. It stands for the simulator in reading data."""

    width: int
    run_shape: list[int] | None
    output_names: list[str]
    context_names: list[str]
    context_by_step: bool
    summary: str | None
    categories: dict[str, list[str]] = field(default_factory=dict)
    returned_labels: dict[str, list[str]] = field(default_factory=dict)
    example: Example | None = None
    notes: list[str] = field(default_factory=list)


_PARTS = (
    Form,
    ParameterCoding,
    Circles,
    ContextCoding,
    OutputCoding,
    StepCoding,
    FieldCoding,
    Maps,
    Grid,
    LogCoding,
    Relations,
    Base,
    Events,
    History,
    Scaling,
    Seams,
    Cells,
    Basis,
    Mean,
)
_STORED = (*_PARTS, Layout, Example, Runs, StoredPrior, Tables, Fence, Support, Levels)


class LearnedLikelihood:
    """The density p(y | θ) of one run's output, as :func:`mtsinfer.fit_likelihood` returns it.

    Attributes:
        names: the parameters' names, in the order of θ's columns.
    """

    def __init__(
        self,
        kind: str,
        models: list[Likelihood],
        prior: Prior | StoredPrior,
        state: NeuralState,
        layout: Layout,
        settings: dict[str, Any],
    ) -> None:
        self._kind, self._models = kind, [model.requires_grad_(False) for model in models]
        self._stored_prior = prior if isinstance(prior, StoredPrior) else None
        self._prior = prior.prior() if isinstance(prior, StoredPrior) else prior
        self._runs, self._failures, self._layout, self._settings = (
            state.runs,
            state.failures,
            layout,
            settings,
        )
        self.names = list(prior.names)
        self._noise: Measurement | None = getattr(models[0], "noise", None)
        self._summary: Callable[..., Any] | None = None

    def posterior(
        self,
        observed: Any,
        *,
        prior: Any = None,
        constraint: Callable[..., Any] | None = None,
        context: Any = None,
        missing: str | None = None,
        failed: str | None = None,
        summary: Callable[..., Any] | None = None,
        seed: int = 0,
        columns: Any = None,
        sheet: Any = None,
        unit: Any = None,
        decimal: Any = None,
        encoding: Any = None,
    ) -> Posterior:
        """The checked posterior of one data set, without simulating. The arguments are ``fit_posterior``'s.

        Data with gaps take longer, since the networks are trained again for them from the stored runs.

        Args:
            prior: replaces the prior of the training, and must be no wider.
            summary: the function of the training, which a saved likelihood does not hold.
        """
        reading = Reading(columns, sheet, unit, decimal, encoding)
        given = Observations(observed, self._layout, summary or self._summary, context, missing, reading)
        prior, given.notes = read_draws(prior, None, reading)
        job = Job(
            simulator=self._layout,
            observed=observed,
            given=given,
            context=context,
            missing=missing,
            failed=failed,
            method="neural",
            settings=Neural(),
            seed=seed,
            running={"summary": summary or self._summary},
            progress=False,
        )
        chosen = (
            self._prior.constrained(constraint)
            if prior is None
            else self._read_prior(prior, None, constraint)
        )
        rounds = Rounds(job, chosen, NeuralState.empty(chosen.dim))
        rounds.noise = self._noise
        rounds.inherit(self._inheritance(job, chosen))
        if prior is None and self._stored_prior is not None and self._stored_prior.tables is None:
            note = "The prior is a smooth copy of the one in training. For the exact one, give prior=."
            rounds.data = rounds.data._replace(notes=(*rounds.data.notes, note))
        return rounds.run([Stage(0, checks=0)] if rounds.learned else told_plan(0))

    def log_prob(self, outputs: Any, theta: Any, context: Any = None) -> Tensor:
        """The log densities ``(B,)`` of ``outputs`` in their own units. They are differentiable in ``theta``.

        Args:
            outputs: ``(B, k)`` or in the simulator's shape, after any summary, or a list of logs. One
                output serves all rows of ``theta``.
            theta: ``(B, d)``, or one vector for all outputs.
            context: likewise, if the training had one.
        """
        points, width = self._points(theta), self._layout.width
        if is_log(self._layout.run_shape):
            return self._log_prob_of_logs(outputs, points, context)
        names = self._layout.output_names if self._layout.summary is None else []
        values = _tensor(
            named_rows(outputs, names, "output", Categories.of(self._layout)), "outputs"
        ).detach()
        if values.numel() % width or (values.ndim > 1 and width not in (values[0].numel(), values.numel())):
            raise InputError(f"outputs has shape {tuple(values.shape)}. Give rows of {width} values.")
        stand_ins = self._models[0].form.stand_ins
        if stand_ins is not None and not values.isinf().any():
            values = shown(marked(values.reshape(-1, width)), stand_ins)
        if not values.isfinite().all():
            raise InputError(
                'outputs has missing or infinite values. Only posterior(missing="ignore") takes gaps.'
            )
        runs, model = Runs(*self._aligned([points, values.reshape(-1, width)], context)), self._models[0]
        size = max(_DRAWN_VALUES // width, 1)
        pieces = [runs[start : start + size] for start in range(0, max(len(runs), 1), size)]
        density = torch.cat([model.log_prob_in_units(each) for each in pieces])
        return density.to(
            theta.dtype if isinstance(theta, Tensor) and theta.is_floating_point() else torch.float64
        )

    def sample(self, theta: Any, context: Any = None) -> Tensor:
        """One output for each row of ``theta``, from torch's random state, shaped like the simulator's.

        These are runs that succeed. With the same random state, they change smoothly with θ.
        """
        if is_log(self._layout.run_shape):
            raise InputError(
                "A likelihood of logs draws none. Call the simulator, or a posterior's predictive."
            )
        (points, conditions), layout = self._aligned([self._points(theta).detach()], context), self._layout
        size = max(_DRAWN_VALUES // layout.width, 1)
        pieces = [
            self._models[0].sample(
                points[start : start + size], None if conditions is None else conditions[start : start + size]
            )
            for start in range(0, len(points), size)
        ]
        shape = layout.run_shape if layout.run_shape and layout.summary is None else [layout.width]
        outputs = torch.cat(pieces or [points.new_empty(0, layout.width)])
        outputs = unmarked(restored(outputs, self._models[0].form.stand_ins)).reshape(len(points), *shape)
        return outputs.to(
            theta.dtype if isinstance(theta, Tensor) and theta.is_floating_point() else torch.float64
        )

    def save(self, path: storage.PathLike) -> None:
        """Write one safetensors file, with the networks and the runs, which :func:`mtsinfer.load` opens."""
        parts = {
            "form": self._models[0].form,
            "models": [model.fitted() for model in self._models],
            "prior": self._stored_prior or StoredPrior.of(self._prior),
            "runs": self._runs,
            "layout": self._layout,
        }
        tensors: dict[str, Tensor] = {}
        fields = {"kind": self._kind, "failures": self._failures, "settings": self._settings}
        storage.write(path, KIND, VERSION, tensors, {**fields, "parts": storage.flattened(parts, tensors)})

    @classmethod
    def from_stored(cls, stored: storage.Stored) -> Self:
        fields, parts = stored.fields, storage.rebuilt(stored.fields["parts"], stored.tensors, _STORED)
        with seeded(0):
            models = [
                NETWORKS[fields["kind"]](MixtureFlow, parts["form"]).restored(each)
                for each in parts["models"]
            ]
        state = NeuralState(parts["runs"], torch.empty(0), failures=Counter(fields["failures"]))
        return cls(fields["kind"], models, parts["prior"], state, parts["layout"], fields["settings"])

    def __repr__(self) -> str:
        failed = f", of which {self._failures.total():,} failed" if self._failures.total() else ""
        outputs = "logs" if is_log(self._layout.run_shape) else f"{self._layout.width:,} outputs"
        headline = (
            f"A likelihood of {outputs} given {', '.join(self.names)}, "
            f"learned from {len(self._runs):,} runs{failed}."
        )
        return "\n".join([headline, *self._layout.notes])

    def _log_prob_of_logs(self, logs: Any, points: Tensor, context: Any) -> Tensor:
        layout = self._layout
        data = Observations(logs, layout).shaped(layout.width, layout.run_shape, layout.output_names)
        if data.events.values.isnan().any():
            raise InputError(f"The logs lack some of the columns {', '.join(layout.output_names)}. Give all.")
        points, places, conditions = self._aligned([points, torch.arange(len(data.values))[:, None]], context)
        runs = Runs(points, data.values[places[:, 0]], conditions, data.events[places[:, 0]])
        return self._models[0].log_prob_in_units(runs)

    def _read_prior(self, prior: Any, names: Sequence[str] | None, constraint: Any) -> Prior:
        """Another prior, which gains the sizes of the noise as that of the training did."""
        if self._noise is None:
            other = as_prior(prior, names or self.names, constraint)
        else:
            own = self.names[: len(self.names) - self._noise.sizes]
            other = with_noise(self._noise.kind, prior, names or own, constraint, None)[0]
        return other.on_circles_of(self._prior)

    def _inheritance(self, job: Job, prior: Prior) -> Inheritance:
        """What a fit of the ``job``'s data takes over. Raises if it is not what was learned."""
        layout, given, summary = self._layout, job.observations, job.running.get("summary")
        if not self._was_learned_with(summary):
            raise InputError(
                f"The likelihood was learned with another summary, {layout.summary}. Give that as summary=."
                if layout.summary
                else "The likelihood was learned without a summary. Leave summary= out."
            )
        widths = [0 if each is None else each.shape[1] for each in (self._runs.context, given.context)]
        if widths[0] != widths[1]:
            raise InputError(
                f"The likelihood knows {widths[0]} columns of context, and the data have {widths[1]}. "
                "Give context= as in the training."
            )
        if self._noise:
            self._noise.require_possible(given.numbers)
        if prior is not self._prior:
            with seeded(0, "compared"):
                self._require_narrower(prior)
        form = layout.width, layout.run_shape, layout.output_names
        return Inheritance(self._runs, form, self._kind, self._models)

    def _was_learned_with(self, summary: Callable[..., Any] | None) -> bool:
        layout = self._layout
        if summary is None or layout.example is None:
            # A file of version 1 knows its summary only by name.
            return layout.summary == (summary and function_name(summary))
        return summary is self._summary or layout.example.comes_from(summary)

    def _require_narrower(self, prior: Prior) -> None:
        if prior.names != self.names:
            raise InputError(f"The prior names {prior.names}, but the likelihood takes {self.names}.")
        draws, trained = prior.sample(_COMPARED), self._runs.theta
        low, high = trained.aminmax(dim=0)
        slack = 1e-6 * (low.abs() + high.abs())
        beyond = ((draws < low - slack) | (draws > high + slack)).double().mean(0)
        new, old = (
            each.quantile(each.new_tensor([0.1, 0.9]), dim=0).diff(dim=0)[0]
            for each in (draws, self._prior.sample(_COMPARED))
        )
        wider = (beyond > _BEYOND * _STRAYS + 5 / len(trained)) | (
            (new > _WIDER * old) & self._prior.support.continuous
        )
        if wider.any() or self._prior.allows(draws).double().mean() < 1 - _STRAYS:
            where = f" in {', '.join(np.array(self.names)[wider.numpy()])}" if wider.any() else ""
            raise InputError(
                f"The prior is wider than the one that the likelihood was learned on{where}. Narrow it, keep "
                "the constraint if there was one, or learn a likelihood on the wider prior."
            )

    def _points(self, theta: Any) -> Tensor:
        points = _tensor(named_rows(theta, self.names, "parameter", Categories(self._prior.labels)), "theta")
        dim = len(self.names)
        points = points.reshape(-1, 1) if dim == 1 and points.ndim < 2 else torch.atleast_2d(points)
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"theta has shape {tuple(points.shape)}. Give rows of {', '.join(self.names)}.")
        points = self._prior.support.wrapped(points)
        inside = self._prior.support.contains(points.detach(), slack=1e-6)
        if not inside.all():
            raise InputError(
                f"theta={points[~inside][0].tolist()} is outside the prior's support, where nothing was "
                "learned. Keep within it, or learn a likelihood on a wider prior."
            )
        return self._prior.support.round_inside(points, torch.float64)

    def _aligned(self, parts: Sequence[Tensor], context: Any) -> list[Any]:
        """``parts`` and then the context, all with the same number of rows."""
        trained = self._runs.context
        layout = self._layout
        if (context is None) != (trained is None):
            raise InputError("Give context= if the likelihood was learned with one, and only then.")
        parts = [
            *parts,
            *(
                []
                if trained is None
                else [context_rows(context, trained, layout.context_names, Categories.of(layout))]
            ),
        ]
        if len(counts := {len(part) for part in parts} - {1}) > 1:
            raise InputError(f"The arguments have {sorted(counts)} rows. Give each as many, or just one.")
        return [*(part.expand(max(counts, default=1), -1) for part in parts), *[None] * (trained is None)]


def _tensor(values: Any, name: str) -> Tensor:
    try:
        return (
            values.cpu().double()
            if isinstance(values, Tensor)
            else torch.tensor(np.array(values, dtype=float))
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None
