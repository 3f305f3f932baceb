"""A fitted posterior, and its file."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.data.measurement import Measurement
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.errors import CheckWarning, InputError, whole_number
from mtsinfer.results.evidence import Evidence
from mtsinfer.results.record import FitRecord
from mtsinfer.running.blanks import unmarked
from mtsinfer.sampling.density import Density
from mtsinfer.sampling.peak import highest_point
from mtsinfer.seeding import seeded

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

KIND, VERSION = "posterior", 5

_SUMMARY_DRAWS = 50_000
# A value is in the tail where fewer draws than this share lie beyond it.
_TAIL = 0.001
_MODE_DRAWS = 2000


class Posterior:
    """The distribution of the parameters given the observations. It may serve as the next fit's prior.

    Attributes:
        names: the parameters' names, in the order of a draw's entries.
        mc_error: ``(d,)``, how far each mean may be from the exact posterior's, as a standard error in the
            parameter's units. A smaller ``precision`` or a larger budget reduces it.
            It is NaN in a file from before it existed.
        log_evidence: log p(observed) in the data's own units, for :func:`mtsinfer.compare`. Its standard
            error is ``log_evidence_error``. Both are NaN unless the neural method made the posterior.
    """

    def __init__(
        self,
        density: Density,
        names: Sequence[str],
        dtype: torch.dtype,
        record: FitRecord,
        mc_error: Tensor | None = None,
        mode: Tensor | None = None,
        evidence: Evidence | None = None,
    ) -> None:
        density.flow.cpu().requires_grad_(False)
        self._density, self._mode, self._evidence = density, mode, evidence or Evidence()
        self.support, self.fills = density.support, density.fills
        self.log_evidence, self.log_evidence_error = self._evidence[:2]
        self.names = list(names)
        self.dtype = dtype
        self.record = record
        self.mc_error = torch.full_like(self.support.lower, torch.nan) if mc_error is None else mc_error

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks by name; ``.ok`` is true where none failed."""
        return self.record.diagnostics

    @property
    def mean(self) -> Tensor:
        """``(d,)``. For a periodic parameter it is the direction of the mean on the circle."""
        return self.support.mean(self._draws).where(self.support.varying, self.support.lower).to(self.dtype)

    @property
    def mode(self) -> Tensor:
        """``(d,)``: the most probable parameters, where the density in their own units is highest."""
        if self._mode is None:
            with seeded(0, "mode"), torch.inference_mode(False):
                free = self._density.free_draws(_MODE_DRAWS)[0]

                def log_density(free: Tensor) -> Tensor:
                    theta, log_slope = self.support.constrain(free)
                    return self._density.log_prob(theta) + log_slope

                self._mode = highest_point(log_density, self.support, free, log_density(free))
        return self.support.round_inside(self._mode, self.dtype)

    def given(self, **values: float | str) -> "Posterior":
        """The posterior of the other parameters, were these known to have the given values.

        It is as good as this posterior is there. So a value far in the tail fails the check ``given``.
        """
        from mtsinfer.sampling.conditional import conditional

        held = dict(self._held(name, value) for name, value in values.items())
        others = [column for column in range(len(self.names)) if column not in held]
        if not held or not self.support.varying[others].any():
            raise InputError(
                f"Give some, but not all, of {', '.join(self.names)}, as in given({self.names[0]}=1.0)."
            )
        own = self.support[list(held)]
        draws = own.unrolled(self._draws[:, list(held)])
        point = own.wrapped(draws.new_tensor(list(held.values())), draws.mean(0))
        share, place = torch.minimum(
            (draws <= point).double().mean(0), (draws >= point).double().mean(0)
        ).min(0)
        with seeded(0, "given"):
            density = conditional(self._density, self._draws, held)
        measure, advice = (
            "least share of draws beyond a given value",
            "The given values lie within the posterior.",
        )
        if share < _TAIL:
            name = list(values)[int(place)]
            advice = (
                f"{name}={values[name]} lies where the posterior has hardly any mass. "
                "Fit again with it as a constant."
            )
            warnings.warn(f"The check given failed. {advice}", CheckWarning, stacklevel=2)
        check = Check("given", measure, float(share), "fail" if share < _TAIL else "pass", advice)
        earlier = self.diagnostics.get("given")
        checks = Diagnostics(
            [*self.diagnostics.values(), check if earlier is None or earlier.ok else earlier]
        )
        settings = self.record.settings | {
            "given": self.record.settings.get("given", {})
            | {self.names[column]: value for column, value in held.items()}
        }
        record = dataclasses.replace(
            self.record,
            diagnostics=checks,
            settings=settings,
            predictive=self.record.predictive[:0],
            noise=None,
        )
        return Posterior(
            density, [self.names[column] for column in others], self.dtype, record, self.mc_error[others]
        )

    def probabilities(self) -> dict[str, "pd.Series"]:
        """For each discrete parameter, the probability of each of its values that has any."""
        import pandas as pd

        found = {}
        for column, levels in self.support.discrete.items():
            values, counts = self._draws[:, column].unique(return_counts=True)
            labels = [levels.label(value) for value in values.tolist()]
            index = pd.Index(labels, name=self.names[column])
            found[self.names[column]] = pd.Series(
                (counts / len(self._draws)).double().numpy(), index, name="probability"
            )
        return found

    def sample(self, sample_shape: int | Sequence[int] = ()) -> Tensor:
        """Draws of shape ``(*sample_shape, d)`` from torch's random state, inside the prior's support."""
        sizes = sample_shape if isinstance(sample_shape, Sequence) else [sample_shape]
        shape = torch.Size(whole_number(size, "The number of draws") for size in sizes)
        theta = self.support.round_inside(self._density.sample(shape.numel()), self.dtype)
        return theta.reshape(*shape, len(self.names))

    def log_prob(self, theta: Any) -> Tensor:
        """The normalized log density at ``(..., d)``: −inf outside the support, differentiable inside.

        A periodic parameter may have any value, and its density repeats with every turn.
        """
        if not isinstance(theta, Tensor | np.ndarray):
            from mtsinfer.readers.arguments import named_rows
            from mtsinfer.running.categories import Categories

            labels = {
                self.names[column]: list(each.labels)
                for column, each in self.support.discrete.items()
                if each.labels
            }
            theta = named_rows(theta, self.names, "parameter", Categories(labels))
        given = theta if isinstance(theta, Tensor) else torch.from_numpy(np.array(theta, dtype=float))
        dim = len(self.names)
        if dim == 1 and given.shape[-1:] != (1,):
            given = given[..., None]
        if given.shape[-1:] != (dim,):
            raise InputError(f"theta has shape {tuple(given.shape)}. Its last axis must hold {self.names}.")
        points = self.support.wrapped(given.cpu().double().reshape(-1, dim))
        inside = self.support.contains(points)
        density = self._density.log_prob(points[inside])
        result = (
            torch.where(points.isnan().any(-1), torch.nan, -torch.inf)
            .double()
            .masked_scatter(inside, density)
        )
        dtype = given.dtype if isinstance(theta, Tensor) and given.is_floating_point() else self.dtype
        return result.reshape(given.shape[:-1]).to(given.device, torch.promote_types(dtype, self.dtype))

    def summary(self) -> "pd.DataFrame":
        """One row for each parameter: its mean, standard deviation, three quantiles and ``mc_error``.

        A periodic parameter's quantiles lie around its mean, and so may pass a bound.
        """
        import pandas as pd

        draws = self.support.unrolled(self._draws).numpy()
        quantiles = {f"{percent}%": np.percentile(draws, percent, axis=0) for percent in (5, 50, 95)}
        mean = self.support.mean(self._draws).numpy()
        columns = {"mean": mean, "sd": draws.std(0) * self.support.varying.numpy(), **quantiles}
        columns |= {} if self.mc_error.isnan().all() else {"mc_error": self.mc_error.numpy()}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def predictive(
        self, simulator: Callable[..., Any], n: int = 1000, *, context: Any = None, **running: Any
    ) -> Any:
        """Outputs ``(n, k)`` simulated at n draws, in float64. A failed run is a row of NaN.

        After a fit with ``missing="outcome"``, a run keeps its other cells beside a NaN.

        A series of several channels comes flat, step after step: ``.view(n, T, m)`` gives it its shape.
        Logs come as a list of n tables, with None for a failed run.

        Args:
            context: the rows of context to take in turn. By default they are the observations' own.
            running: ``batched``, ``summary``, ``workers`` and ``executor``, as for ``fit_posterior``.
        """
        from mtsinfer.readers.given import context_rows
        from mtsinfer.running.categories import Categories
        from mtsinfer.running.logs import as_tables, naming_of
        from mtsinfer.running.runner import Runner

        theta, record = self._density.sample(whole_number(n, "n", minimum=1)), self.record
        rows = record.context
        if context is not None:
            rows = context_rows(context, rows, record.context_names, Categories.of(simulator))
        rows = None if rows is None else rows[torch.arange(len(theta)) % len(rows)]
        noise = record.noise and Measurement(*record.noise)
        own = len(self.names) - (noise.sizes if noise else 0)
        if "given" in record.settings:
            raise InputError(
                "This posterior lacks the given parameters. Add them to its draws, and simulate those."
            )
        names: dict[str, Any] = {"parameter_names": self.names[:own], "context_names": record.context_names}
        running |= {"blanks": record.settings.get("missing") == "outcome"}
        logs = record.events is not None and running.get("summary") is None
        if record.events is not None:
            running |= {"logs": True, "naming": naming_of(simulator, record.events)}
        with Runner(simulator, self.dtype, **names, **running) as runner:
            theta, seed = self.support.round_inside(theta, self.dtype).double(), int(torch.randint(2**62, ()))
            simulations = runner.run(theta[:, :own], seed, "predictive", context=rows)
        simulations.require_success()
        if logs:
            return as_tables(simulations, running["naming"].categories)
        return noise.measured(simulations.outputs, theta) if noise else unmarked(simulations.outputs)

    def plot(self) -> "Figure":
        """A pair plot with the marginals on its diagonal."""
        from mtsinfer.report.plots import pair_plot

        return pair_plot(self)

    def report(self, path: storage.PathLike) -> None:
        """Write the report, one HTML file that opens offline."""
        from mtsinfer.report.page import write_report

        write_report(self, path)

    def to_arviz(self, draws: int = 4000) -> Any:
        """Draws and observations in ArviZ's container. Needs the extra ``mtsinfer[arviz]``."""
        from mtsinfer.report.arviz import to_arviz

        return to_arviz(self, draws)

    def save(self, path: storage.PathLike) -> None:
        """Write one safetensors file, which :func:`mtsinfer.load` opens."""
        storage.write(path, KIND, VERSION, *self._packed())

    def _packed(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        tensors, fields = self.record.pack()
        own_tensors, own_fields = self._density.pack()
        tensors |= (
            own_tensors | {"mc_error": self.mc_error} | ({} if self._mode is None else {"mode": self._mode})
        )
        fields |= {
            "names": self.names,
            "dtype": str(self.dtype).removeprefix("torch."),
            "evidence": self._evidence,
        }
        return tensors, fields | own_fields

    @classmethod
    def from_stored(cls, stored: storage.Stored) -> Self:
        """What earlier versions lack keeps its default."""
        tensors, fields = stored.tensors, stored.fields
        dtype, record = getattr(torch, fields["dtype"]), FitRecord.unpack(stored)
        extras = tensors.get("mc_error"), tensors.get("mode"), Evidence(*fields.get("evidence", ()))
        return cls(Density.unpack(stored), fields["names"], dtype, record, *extras)

    def __repr__(self) -> str:
        from mtsinfer.report.wording import discrete_lines

        parts = (
            self.summary().to_string(float_format="{:.6g}".format),
            *discrete_lines(self),
            str(self.diagnostics),
        )
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        from mtsinfer.report.page import notebook_html

        return notebook_html(self)

    @cached_property
    def _draws(self) -> Tensor:
        """Fixed draws, so that every summary of one posterior is the same."""
        with seeded(0, "summary"):
            return self._density.sample(_SUMMARY_DRAWS)

    def _held(self, name: str, value: Any) -> tuple[int, float]:
        if name not in self.names:
            raise InputError(f"There is no parameter {name!r}. The posterior has {', '.join(self.names)}.")
        column = self.names.index(name)
        levels = self.support.discrete.get(column)
        try:
            number = float(levels.labels.index(value) if levels and value in levels.labels else value)
        except (TypeError, ValueError, RuntimeError):
            number = torch.nan
        if self.support.simplex:
            raise InputError(
                "The parameters lie on a simplex, and one cannot be held. Filter the draws instead."
            )
        own = self.support[[column]]
        number = own.wrapped(torch.tensor([number], dtype=torch.float64)).item()
        if not own.contains(torch.tensor([number], dtype=torch.float64)):
            raise InputError(f"{name}={value!r} is no value that the prior allows. Give one that it does.")
        return column, levels.value(
            levels.position(torch.tensor(number, dtype=torch.float64))
        ).item() if levels else number
