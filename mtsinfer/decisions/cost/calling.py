"""The user's cost as a simulator that ``running`` can call: decisions and draws in, a table out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mtsinfer.decisions.cost.arguments import LEVEL, cost_bindings
from mtsinfer.errors import InputError
from mtsinfer.running.calling import as_array
from mtsinfer.running.external import ExternalProgram
from mtsinfer.running.signature import Binding
from mtsinfer.running.streams import ShortCalls
from mtsinfer.running.task import Task


class WrongResultError(InputError):
    """The cost returned something that no way of calling it would mend."""


@dataclass(frozen=True)
class Request:
    """What is wanted of a run: its ``level``, if the cost has levels, and its value or its ``gradient``."""

    level: int | None = None
    gradient: bool = False

    def __str__(self) -> str:
        name = "gradient" if self.gradient else "cost"
        return name if self.level is None else f"{name}_level_{self.level}"


@dataclass(frozen=True)
class Cost:
    """The user's function, and how to call it.

    Attributes:
        names: of the decision's coordinates.
        parameter_names: of the posterior's parameters, if they have any. None without a posterior.
        limits: the names of the quantities after the cost.
        paired: whether the cost is asked for the level below as well.
        form: the kind of array that earlier runs accepted.
        row_by_row: whether a batched cost gets batches of one row, since it fails on longer ones.
    """

    function: Callable[..., Any]
    batched: bool
    names: Sequence[str] = ()
    parameter_names: Sequence[str] | None = None
    limits: Sequence[str] = ()
    paired: bool = False
    binding: Binding = field(default_factory=Binding)
    form: str | None = None
    row_by_row: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"The cost must be a function of the decision, not {self.function!r}.")

    @property
    def takes_batches(self) -> bool:
        return self.batched and not isinstance(self.function, ExternalProgram)

    def ways_to_call(self, request: Request) -> list["Cost"]:
        """The same cost with each binding that is worth a try, the likeliest first."""
        if not isinstance(self.function, ExternalProgram):
            found = cost_bindings(self.function, self.names, self.parameter_names, request.level is not None)
            return [replace(self, binding=binding) for binding in found]
        if request != Request():
            raise InputError("An external program has no levels and no gradient. Use the default method.")
        return [self]

    def tables(self, request: Request) -> int:
        """How many tables a run's outputs have side by side: the fine one, and perhaps the coarse one."""
        return 2 if self.paired and request.level else 1

    def task(self, request: Request) -> Task:
        if isinstance(self.function, ExternalProgram):
            program = self.function._named(self.names, self.parameter_names or ())
            return Task(program, torch.float64, batched=False, summary=None)

        # With this annotation, tensors are tried before arrays.
        def simulate(x: Tensor, theta: Tensor | None = None, *, rng: np.random.Generator) -> np.ndarray:
            return self._simulate(request, x, theta, rng)

        batched = self.batched and not self.row_by_row
        return Task(ShortCalls(simulate), torch.float64, batched, None, (Binding(rng=True),), self.form)

    def wrong_shape(self, rows: int, shape: Sequence[int]) -> WrongResultError:
        wanted = (
            f"{1 + len(self.limits)} numbers in each row: the cost, then one quantity for each limit"
            if self.limits
            else "one number for each row (further columns need limits=)"
        )
        hint = " For a function of one decision, give batched=False." if self.takes_batches else ""
        return WrongResultError(
            f"For {rows} decisions the cost returned the shape {tuple(shape)}. Return {wanted}.{hint}"
        )

    def _simulate(self, request: Request, x: Any, theta: Any, rng: np.random.Generator) -> np.ndarray:
        if self.row_by_row:
            x = x[None]
            theta = None if theta is None else theta[None]
        rows = len(x) if self.batched else 1
        with torch.set_grad_enabled(request.gradient):
            if request.gradient:
                x = torch.as_tensor(x).requires_grad_()
            # torch forbids writing to the tensor that it differentiates by.
            positional, keywords = self.binding.arguments(x.clone() if request.gradient else x, theta, rng)
            if request.level is not None:
                keywords[LEVEL] = request.level
            parts = self._fine_and_coarse(request, self.function(*positional, **keywords))
            tables = [self._table(part, rows) for part in parts]
            if request.gradient:
                tables = [
                    np.where(np.isfinite(table), _gradient(part, x).reshape(rows, -1), np.nan)
                    for part, table in zip(parts, tables, strict=True)
                ]
        return np.hstack(tables)

    def _fine_and_coarse(self, request: Request, result: Any) -> tuple[Any, ...]:
        parts = result if request.level is not None and isinstance(result, tuple) else (result,)
        if len(parts) < self.tables(request):
            raise WrongResultError(
                "A multilevel estimator needs the cost to return (fine, coarse): the costs at level and at "
                "level − 1, on the same random numbers."
            )
        return parts[: self.tables(request)]

    def _table(self, result: Any, rows: int) -> np.ndarray:
        """``(rows, 1 + m)``: the cost, and the limited quantities."""
        width = 1 + len(self.limits)
        table = self._by_name(result, rows) if isinstance(result, Mapping) else _numbers(result)
        if rows == 1 and table.size == 1 and not np.isfinite(table).all():
            return np.full((1, width), table.item())
        if table.size != rows * width or (rows > 1 and len(table) != rows):
            raise self.wrong_shape(rows, table.shape)
        return table.reshape(rows, width)

    def _by_name(self, result: Mapping[str, Any], rows: int) -> np.ndarray:
        others = [name for name in result if name not in self.limits]
        if len(others) != 1 or len(result) != 1 + len(self.limits):
            raise WrongResultError(
                f"The cost returned a dict of {list(result)}, and the limits are on {list(self.limits)}. "
                "Give limits as a dict, and return an entry for each of them and one more for the cost."
            )
        columns = [_numbers(result[name]).reshape(-1) for name in (*others, *self.limits)]
        for column in columns:
            if len(column) != rows:
                raise self.wrong_shape(rows, column.shape)
        return np.stack(columns, 1)


def _numbers(result: Any) -> np.ndarray:
    try:
        return as_array(result, "cost")
    except InputError as error:
        raise WrongResultError(str(error)) from None


def _gradient(result: Any, x: Tensor) -> np.ndarray:
    (costs,) = result.values() if isinstance(result, Mapping) else (result,)
    if isinstance(costs, Tensor) and costs.requires_grad:
        (gradient,) = torch.autograd.grad(costs.sum(), x, retain_graph=True, allow_unused=True)
        if gradient is not None:
            return _numbers(gradient)
    raise WrongResultError(
        "torch cannot differentiate the cost in the decision. Use method='finite_difference'."
    )
