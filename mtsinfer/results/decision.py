"""A decision, what it was compared with, and its file."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor

from mtsinfer import storage
from mtsinfer.diagnostics.verdicts import Check, Diagnostics

if TYPE_CHECKING:
    import pandas as pd

KIND = "decision"
VERSION = 1

_TENSORS = ("x", "path", "work")
_PLAIN = (
    *("cost", "stderr", "confidence", "spent", "names", "runs", "failures", "settings"),
    *("value_of_information", "value_of_information_stderr"),
)


@dataclass(frozen=True)
class Limit:
    """A limited quantity at the decision, from fresh runs.

    Attributes:
        limit: what its mean must not exceed.
        mean: the mean of those runs.
        lower: a lower confidence bound on the true mean.
        upper: an upper one.
    """

    name: str
    limit: float
    mean: float
    lower: float
    upper: float

    @property
    def met(self) -> bool:
        """Whether the runs showed the limit to be met. Where they could not tell, it is False."""
        return self.upper <= self.limit


@dataclass(frozen=True)
class Alternative:
    """One of the decisions that were compared on common random numbers.

    Attributes:
        role: ``"decision"``; ``"nearby"``; ``"rival"``, from another basin; or ``"given"`` by the user.
        extra_cost: its mean cost less the decision's.
        stderr: the standard error of ``extra_cost``.
        quantities: the means of its limited quantities.
        chance_best: the chance that it is the cheapest on the list that meets the limits.
    """

    x: list[float]
    role: str
    extra_cost: float
    stderr: float
    quantities: list[float]
    chance_best: float


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """What :func:`mtsinfer.optimize` found.

    Attributes:
        x: the decision, ``(d,)`` float64.
        cost: the mean cost of ``x``, from simulations that had no part in choosing it.
        stderr: the standard error of ``cost``.
        interval: holds the mean cost of ``x`` with the probability ``confidence``.
        spent: how much of the budget was used.
        path: the start and the iterates, ``(iterations + 1, d)``.
        work: how much of the budget had been used at each row of ``path``.
        diagnostics: the checks by name; ``.ok`` is true where none failed.
        names: of the coordinates.
        limits: each limited quantity at ``x``.
        alternatives: the short list, with ``x`` first.
        value_of_information: what knowing θ before deciding would save on average; None if not measured.
        value_of_information_stderr: its standard error.
        profiles: for each coordinate ``(stops, 1 + 2(1 + m))``: its value, the cost less that of ``x``, the m
            limited quantities, and the standard errors of these.
        runs: the number of runs of the cost.
        failures: how many of them failed, by cause.
        settings: the question, the method and the seed, as plain JSON values.
    """

    x: Tensor
    cost: float
    stderr: float
    interval: tuple[float, float]
    confidence: float
    spent: float
    path: Tensor
    work: Tensor
    diagnostics: Diagnostics
    names: list[str] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    value_of_information: float | None = None
    value_of_information_stderr: float | None = None
    profiles: list[Tensor] = field(default_factory=list)
    runs: int = 0
    failures: dict[str, int] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def feasible(self) -> bool:
        """Whether fresh runs showed every limit to be met."""
        return all(limit.met for limit in self.limits)

    @property
    def rivals(self) -> list[Alternative]:
        """The optima of other basins."""
        return [each for each in self.alternatives if each.role == "rival"]

    def summary(self) -> "pd.DataFrame":
        """One row for each of ``alternatives``."""
        import pandas as pd

        columns = [*self.names, "extra cost", "stderr", *(limit.name for limit in self.limits), "chance best"]
        rows = [[*a.x, a.extra_cost, a.stderr, *a.quantities, a.chance_best] for a in self.alternatives]
        return pd.DataFrame(rows, index=[each.role for each in self.alternatives], columns=columns)

    def report(self, path: storage.PathLike) -> None:
        """Write the decision's page, one HTML file that opens offline."""
        from mtsinfer.report import decision

        decision.write_report(self, path)

    def save(self, path: storage.PathLike) -> None:
        """Write one safetensors file, which :func:`mtsinfer.load` opens."""
        tensors = {name: getattr(self, name) for name in _TENSORS}
        tensors |= {f"profile.{axis}": profile for axis, profile in enumerate(self.profiles)}
        storage.write(path, KIND, VERSION, tensors, self.fields())

    def fields(self) -> dict[str, Any]:
        """All but the tensors, as plain values."""
        return {name: getattr(self, name) for name in _PLAIN} | {
            "interval": list(self.interval),
            "limits": [asdict(each) for each in self.limits],
            "alternatives": [asdict(each) for each in self.alternatives],
            "checks": self.diagnostics.to_list(),
        }

    @classmethod
    def from_stored(cls, stored: storage.Stored) -> Self:
        fields = stored.fields
        profiles = storage.under("profile", stored.tensors)
        plain = {name: fields[name] for name in _PLAIN} | {name: stored.tensors[name] for name in _TENSORS}
        return cls(
            interval=tuple(fields["interval"]),
            diagnostics=Diagnostics(Check(**check) for check in fields["checks"]),
            limits=[Limit(**each) for each in fields["limits"]],
            alternatives=[Alternative(**each) for each in fields["alternatives"]],
            profiles=[profiles[str(axis)] for axis in range(len(profiles))],
            **plain,
        )

    def __repr__(self) -> str:
        from mtsinfer.report.decision import describe

        return describe(self)
