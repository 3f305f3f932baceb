"""What a fit remembers of how it came about, for the report and the saved file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from torch import Tensor

from mtsinfer.data.dataset import Dataset, Grid
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.events import Events
from mtsinfer.storage import Stored, prefixed, under

_TENSORS = ("observed", "predictive", "context", "predictive_context")
_LOGS = ("events", "predictive_events")
_FIELDS = (
    "output_names",
    "settings",
    "simulations",
    "failures",
    "context_names",
    "channels",
    "notes",
    "noise",
    "grid",
)


class Standing(NamedTuple):
    """What held-out runs made of one candidate for the likelihood.

    Attributes:
        weight: its share in the likelihood that was used.
        lead: in nats, by how much it alone finds a run's parameters better than that likelihood does. It is
            negative as a rule, and ``error`` is its standard error.
    """

    name: str
    weight: float
    lead: float = 0.0
    error: float = 0.0

    @property
    def kind(self) -> str:
        """The name without what marks a network that was started afresh, or a field that was turned."""
        return self.name.rstrip("0123456789").removesuffix("_").removesuffix("_turned")


def read_as_field(data: Dataset, candidates: Sequence[Standing]) -> Grid | None:
    """The data's grid, unless held-out runs took it for a series. Without their verdict its shape decides."""
    grid = data.grid
    if grid is None:
        return None
    likelier = "series" if grid.slender else "field"
    kinds = (each.kind for each in candidates if each.kind in ("field", "series"))
    return grid if next(kinds, likelier) == "field" else None


@dataclass
class FitRecord:
    """How a result came about.

    Attributes:
        observed: ``(N, k)`` float64, after any summary function. A cell that was not observed is NaN.
        output_names: a name for each of the k columns.
        predictive: ``(n, k)`` float64 outputs simulated at the answer; n may be 0.
        traces: ``(n, 2)`` tensors of (step, value). Names start with ``fast/`` or ``slow/``.
        settings: the method, its options, the budget and the seed, as plain JSON values.
        simulations: how many simulator runs were spent.
        failures: how many of them failed, by cause.
        context: ``(N, c)``, the observations' context if they have one.
        predictive_context: ``(n, c)``, that of the predictive outputs.
        channels: how many of the k columns make one step of a series.
        notes: sentences on what was read from the data's source, and what was left out.
        noise: the kind of noise that was added to the simulator's outputs, and its number of sizes.
        candidates: the models of the likelihood that a neural fit's last round tried, the heaviest first.
        grid: the height, width and channels of an observation, if it was read as a field.
        events, predictive_events: where runs are logs, the observed ones and the first predictive ones.
            ``observed`` and ``predictive`` then hold the numbers of their events.
    """

    observed: Tensor
    output_names: list[str]
    predictive: Tensor
    traces: dict[str, Tensor]
    settings: dict[str, Any]
    simulations: int
    failures: dict[str, int] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    context: Tensor | None = None
    predictive_context: Tensor | None = None
    context_names: Sequence[str] = ()
    channels: int = 1
    notes: Sequence[str] = ()
    noise: Sequence[Any] | None = None
    candidates: Sequence[Standing] = ()
    events: Events | None = None
    predictive_events: Events | None = None
    grid: Grid | None = None

    @classmethod
    def of(cls, data: Dataset, predictive: Tensor, predictive_context: Tensor | None, **rest: Any) -> Self:
        fields = data._asdict()
        del fields["stand_ins"], fields["unrecorded"]
        fields["grid"] = read_as_field(data, rest.get("candidates", ()))
        observed, names = fields.pop("values"), fields.pop("names")
        return cls(observed, names, predictive, predictive_context=predictive_context, **fields, **rest)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and the JSON fields to store."""
        tensors = {name: getattr(self, name) for name in _TENSORS if getattr(self, name) is not None}
        fields = {name: getattr(self, name) for name in _FIELDS}
        fields |= {"checks": self.diagnostics.to_list(), "candidates": list(self.candidates)}
        for name in _LOGS:
            if (logs := getattr(self, name)) is not None:
                own_tensors, own_fields = logs.pack(name)
                tensors |= own_tensors
                fields |= own_fields
        return tensors | prefixed("trace", self.traces), fields

    @classmethod
    def unpack(cls, stored: Stored) -> Self:
        """What an earlier version lacks keeps its default."""
        found: dict[str, Any] = stored.tensors | stored.fields
        found["grid"] = Grid(*found["grid"]) if found.get("grid") else None
        found |= {name: Events.unpack(stored, name) for name in _LOGS}
        return cls(
            traces=under("trace", stored.tensors),
            diagnostics=Diagnostics(Check(**check) for check in found["checks"]),
            candidates=[Standing(*each) for each in found.get("candidates", ())],
            **{name: found[name] for name in (*_TENSORS, *_LOGS, *_FIELDS) if name in found},
        )
