"""What a fit remembers of how it came about, for the report and the saved file."""

from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.storage import Stored, prefixed, under


@dataclass
class FitRecord:
    """Attributes:
    observed: ``(T, k)`` float64, after any summary function.
    output_names: a name for each of the k columns.
    predictive: ``(n, k)`` float64 outputs simulated at the answer; n may be 0.
    traces: ``(n, 2)`` tensors of (step, value). Names start with ``fast/`` or ``slow/``.
    settings: the method, its options, the budget and the seed, as plain JSON values.
    simulations: how many simulator runs were spent.
    failures: how many of them failed, by cause.
    """

    observed: Tensor
    output_names: list[str]
    predictive: Tensor
    traces: dict[str, Tensor]
    settings: dict[str, Any]
    simulations: int
    failures: dict[str, int] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    def pack(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """The tensors and the JSON fields to store."""
        tensors = {"observed": self.observed, "predictive": self.predictive, **prefixed("trace", self.traces)}
        fields = {
            "output_names": self.output_names,
            "settings": self.settings,
            "simulations": self.simulations,
            "failures": self.failures,
            "checks": self.diagnostics.to_list(),
        }
        return tensors, fields

    @classmethod
    def unpack(cls, stored: Stored) -> Self:
        tensors, fields = stored.tensors, stored.fields
        return cls(
            observed=tensors["observed"],
            output_names=fields["output_names"],
            predictive=tensors["predictive"],
            traces=under("trace", tensors),
            settings=fields["settings"],
            simulations=fields["simulations"],
            failures=fields["failures"],
            diagnostics=Diagnostics(Check(**check) for check in fields["checks"]),
        )
