"""A check's outcome, and a fit's collection of them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

Verdict = Literal["pass", "note", "fail", "skipped"]


@dataclass(frozen=True)
class Check:
    """One check. ``value`` is the number that ``measure`` describes, or None where it was skipped.

    ``"fail"`` says not to trust the fit. ``"note"`` marks something true of the problem that the reader
    should know, such as a parameter that the data say nothing about.
    """

    name: str
    measure: str
    value: float | None
    verdict: Verdict
    advice: str

    @property
    def ok(self) -> bool:
        return self.verdict != "fail"

    def __str__(self) -> str:
        number = "" if self.value is None else f"{self.measure} = {self.value:.3g}. "
        return f"{self.verdict:<8}{self.name}: {number}{self.advice}"


class Diagnostics(Mapping[str, Check]):
    """The checks of one fit, by name. ``ok`` is true where none failed."""

    def __init__(self, checks: Iterable[Check] = ()) -> None:
        self._checks = {check.name: check for check in checks}

    @property
    def ok(self) -> bool:
        return all(check.ok for check in self.values())

    def to_list(self) -> list[dict[str, Any]]:
        return [asdict(check) for check in self.values()]

    def __getitem__(self, name: str) -> Check:
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    def __repr__(self) -> str:
        return "\n".join(str(check) for check in self.values())
