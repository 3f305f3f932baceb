"""Calling a simulator on one chunk of parameter vectors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from mtsinfer.errors import InputError
from mtsinfer.running.calling import converted, describe, describe_attempts, device_of, likely_forms
from mtsinfer.running.categories import Categories
from mtsinfer.running.chunks import EXCEPTION, Chunk, Inputs, attempt, build_chunk
from mtsinfer.running.external import ExternalProgram
from mtsinfer.running.outputs import Names, OutputReader
from mtsinfer.running.signature import Binding
from mtsinfer.running.streams import Streams, own_streams
from mtsinfer.running.summary import EXAMPLES, Named, wanted_examples
from mtsinfer.seeding import derive_seed, giving_way, use_device

_MOST_PASSES = 10

Work = tuple[Inputs, int]


@dataclass
class FreshChunk(Chunk):
    """A chunk that has just been simulated, with what the store does not keep of it.

    Attributes:
        labels: those that the runs returned, by their column.
        examples: a few runs before the summary, if the task asked for them.
        stacked: whether the runs came as one array, so that they are not meant to differ in length.
    """

    labels: dict[str, set[str]] = field(default_factory=dict)
    examples: list[np.ndarray] = field(default_factory=list)
    stacked: bool = False


@dataclass(frozen=True)
class Task:
    """A simulator and how to call it. Its result depends on the inputs and the seed alone.

    Attributes:
        bindings: the ways to pass the arguments, the likeliest first.
        form: the kind of array and the binding that earlier runs accepted.
        output_names: the names that earlier runs returned.
        declared: the names that the outputs are known to have, in their order.
        wants_examples: whether a chunk brings some runs as they were before the summary.
        logs: whether the runs may differ in length.
        blanks: whether a NaN is a result, and no failure.
    """

    simulator: Callable[..., Any]
    dtype: torch.dtype
    batched: bool
    summary: Callable[..., Any] | None
    bindings: tuple[Binding, ...] = (Binding(),)
    form: str | None = None
    output_names: Names = None
    declared: tuple[str, ...] = ()
    categories: Categories = field(default_factory=Categories)
    wants_examples: bool = False
    logs: bool = False
    blanks: bool = False

    def __call__(self, work: Work) -> Chunk:
        inputs, seed = work
        forms = self._forms()
        if isinstance(self.simulator, ExternalProgram):
            return self._program(self.simulator, inputs, seed, next(iter(forms)))
        for form in forms if self.batched else []:
            with self._calls(form, *forms[form], seed) as calls:
                whole = attempt(calls.batch, inputs)
                if not isinstance(whole, BaseException):
                    return calls.chunk(inputs, whole)
        return self._row_by_row(inputs, derive_seed(seed, "rows"), forms)

    def chunk(self, inputs: Inputs, outcomes: Any, form: str, reader: OutputReader) -> Chunk:
        summary = self.summary and Named(self.summary, reader.names or self.declared, reader.categories)
        chunk = FreshChunk(**vars(build_chunk(inputs, outcomes, summary, form, self.logs, self.blanks)))
        chunk.stacked = isinstance(outcomes, np.ndarray)
        if chunk.any_success:
            chunk.output_names = reader.names
            chunk.labels = reader.categories.returned
            chunk.examples = _examples(outcomes, chunk.status) if self.wants_examples else []
        return chunk

    def _reader(self) -> OutputReader:
        return OutputReader(self.output_names, self.declared, self.categories, self.summary is not None)

    def _forms(self) -> dict[str, tuple[str, Binding]]:
        kinds = likely_forms(self.simulator, self.dtype)
        forms = {f"{kind}{binding}": (kind, binding) for binding in self.bindings for kind in kinds}
        return {self.form: forms[self.form]} if self.form in forms else forms

    @contextmanager
    def _calls(self, form: str, kind: str, binding: Binding, seed: int) -> Iterator["_Calls"]:
        use_device(device_of(self.simulator))
        with own_streams((self.simulator, self.summary), seed) as streams:
            yield _Calls(self, form, kind, binding, streams, self._reader())

    def _program(self, program: ExternalProgram, inputs: Inputs, seed: int, form: str) -> Chunk:
        outcomes = []
        with giving_way():
            for row, run in enumerate(inputs.runs()):
                outcome = attempt(program, run.theta, 1 + derive_seed(seed, row) % (2**31 - 2), run.context)
                if isinstance(outcome, SystemExit):
                    raise outcome  # It comes from the caller's signal handler, and not from the program.
                outcomes.append(outcome)
        with nullcontext() if self.summary is None else own_streams(self.summary, seed):
            return self.chunk(inputs, outcomes, form, self._reader())

    def _row_by_row(self, inputs: Inputs, seed: int, forms: dict[str, tuple[str, Binding]]) -> Chunk:
        attempts: dict[str, Chunk] = {}
        for form in forms:
            with self._calls(form, *forms[form], seed) as calls:
                # A batch that raised held a failure. Passes without one are drawn again, since accepting
                # them would give unlucky runs a second chance and overstate the chance of success.
                for _ in range(_MOST_PASSES if self.batched else 1):
                    outcomes = [attempt(calls.row, run) for run in inputs.runs()]
                    errors = [outcome for outcome in outcomes if isinstance(outcome, BaseException)]
                    if errors:
                        break
                if self.batched and not errors:
                    calls.require_batches(inputs)
                chunk = attempts[form] = calls.chunk(inputs, outcomes)
            wrong_form = any(isinstance(error, TypeError | AttributeError) for error in errors)
            if not wrong_form and (chunk.status != EXCEPTION).any():
                break
        best = min(attempts.values(), key=lambda chunk: (chunk.status == EXCEPTION).sum())
        if (best.status == EXCEPTION).all():
            best.error = describe_attempts({form: str(chunk.error) for form, chunk in attempts.items()})
        return best


@dataclass(frozen=True)
class _Calls:
    """Calls in one form, on one set of random streams."""

    task: Task
    form: str
    kind: str
    binding: Binding
    streams: Streams
    reader: OutputReader

    def batch(self, inputs: Inputs) -> Any:
        return self.reader.batch(self._call(inputs), len(inputs))

    def row(self, run: Inputs) -> np.ndarray:
        return self.batch(run[None])[0] if self.task.batched else self.reader.run(self._call(run))

    def require_batches(self, inputs: Inputs) -> None:
        """Single rows never failed. Raise unless the batch's failure was as rare as that suggests."""
        for _ in range(_MOST_PASSES):
            outcome = attempt(self.batch, inputs)
            if not isinstance(outcome, BaseException):
                return
        raise InputError(
            f"The simulator works on one parameter vector, but fails on a batch of {len(inputs)}: "
            f"{describe(outcome)}. Set batched=False, or make it take a (B, d) array."
        )

    def chunk(self, inputs: Inputs, outcomes: Any) -> Chunk:
        chunk = self.task.chunk(inputs, outcomes, self.form, self.reader)
        chunk.marks = self.streams.marks()
        chunk.used_seed = self.streams.were_used()
        return chunk

    def _call(self, inputs: Inputs) -> Any:
        simulator = self.task.simulator
        theta = converted(inputs.theta, self.kind, simulator)
        context = None if inputs.context is None else converted(inputs.context, self.kind, simulator)
        positional, keywords = self.binding.arguments(theta, context, self.streams.rng)
        return simulator(*positional, **keywords)


def _examples(outcomes: Any, status: np.ndarray) -> list[np.ndarray]:
    runs = [outcomes[row] for row in np.flatnonzero(status == 0)[:EXAMPLES]]
    return [run.copy() for run in runs[: wanted_examples(runs)]]
