"""Running a simulator at many parameter vectors, with a result that depends on the seed alone."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mtsinfer import storage
from mtsinfer.errors import InputError
from mtsinfer.running import noise
from mtsinfer.running.bundles import Bundler
from mtsinfer.running.categories import Categories
from mtsinfer.running.chunks import Chunk, Inputs, changing_width
from mtsinfer.running.copies import Echo, FirstCopy, LaterCopy
from mtsinfer.running.executors import makes_copies, open_executor
from mtsinfer.running.external import ExternalProgram
from mtsinfer.running.naming import Naming
from mtsinfer.running.outputs import changing_names
from mtsinfer.running.signature import bindings
from mtsinfer.running.simulations import Collection, Simulations
from mtsinfer.running.store import PROBE, Store
from mtsinfer.running.summary import Example, Named, Summary, wanted_examples
from mtsinfer.running.task import FreshChunk, Task, Work
from mtsinfer.seeding import derive_seed, let_others_in

__all__ = ["Runner", "Simulations"]

# A chunk's outputs take at most 64 MB. Until a run has shown its size, a chunk has few rows.
_MOST_VALUES = 2**23
_MOST_UNSEEN_ROWS = 512
# The file in a store by which a resumed run knows its summary.
_EXAMPLE_FILE = "summary.safetensors"
_EXAMPLE_KIND, _EXAMPLE_VERSION = "summary", 1


class Runner:
    """Runs a simulator in seeded chunks, here or on workers, and keeps each finished chunk in ``store``.

    ``parameter_names`` and ``context_names`` name the columns of θ and of the context, so that a simulator
    may take them as arguments of those names. ``naming`` is shared with whoever reads the data. With
    ``logs``, runs that come one by one may differ in length. With ``blanks``, a NaN is a result, and comes
    back as ``BLANK``.
    """

    def __init__(
        self,
        simulator: Callable[..., Any],
        dtype: torch.dtype,
        batched: bool = True,
        summary: Callable[..., Any] | None = None,
        workers: int = 1,
        executor: Any = None,
        store: Store | None = None,
        parameter_names: Sequence[str] | None = None,
        context_names: Sequence[str] | None = None,
        naming: Naming | None = None,
        logs: bool = False,
        blanks: bool = False,
        by_name: bool = False,
    ) -> None:
        if not callable(simulator) or isinstance(simulator, type):
            raise InputError(f"The simulator must be a function or a module's instance, not {simulator!r}.")
        if summary is not None:
            Summary(summary)
        self._by_name = by_name
        self._parameter_names = tuple(parameter_names or getattr(simulator, "parameter_names", None) or ())
        self._context_names = tuple(context_names or getattr(simulator, "context_names", None) or ())
        if isinstance(simulator, ExternalProgram):
            simulator, batched = simulator._named(self._parameter_names, self._context_names), False
        self._naming = naming or Naming.of(simulator)
        categories = self._naming.categories
        self._examples: list[np.ndarray] = []
        self._task = Task(
            simulator,
            dtype,
            batched,
            summary,
            declared=tuple(self._naming.outputs),
            categories=Categories(dict(categories.stated), dict(categories.found), {}, categories.observed),
            wants_examples=summary is not None and naming is not None,
            logs=logs,
            blanks=blanks,
        )
        self._opener = open_executor(workers, executor)
        self._executor: Executor | None = None
        self._bundler = Bundler()
        self._stack = ExitStack()
        self._store = store
        self._width = self._run_size = 0
        self._marks: list[list[str]] = []
        self._awaits_first_copy = False
        self._echo: Echo | None = None
        self.lengths_may_differ = False
        self._unsaved: list[tuple[str, int, Chunk]] = []

    def __enter__(self) -> Self:
        # A resumed run must cut its chunks and order its outputs as it did before.
        if self._store and (earlier := self._store.first_success()):
            self._learn(earlier, settles_form=True)
            self._require_same_summary(self._store)
        self._executor = self._stack.enter_context(self._opener)
        is_program = isinstance(self._task.simulator, ExternalProgram)
        self._awaits_first_copy = makes_copies(self._executor) and not is_program
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(
        self,
        theta: Tensor,
        seed: int,
        key: str,
        on_chunk: Callable[[int], None] | None = None,
        context: Tensor | None = None,
    ) -> Simulations:
        """Simulate each row of ``theta``, or take it from the store.

        Args:
            theta: ``(n, d)``.
            key: names these runs in the store, and sets their streams apart.
            on_chunk: is told the number of rows that have just finished.
            context: ``(n, c)``, a row for each run.
        """
        inputs = self._inputs(theta, context)
        runs, succeeded = Collection(inputs, self._task.blanks), False
        with closing(self._chunks(inputs, seed, key)) as chunks:
            for start, chunk in chunks:
                runs.add(start, chunk)
                # Failures wait for a success: if all fail, a resumed run should try the mended simulator.
                if chunk.any_success:
                    succeeded = True
                    if len(self._examples) >= wanted_examples(self._examples):
                        self._keep_example()
                    self._save()
                if on_chunk:
                    on_chunk(min(len(chunk.theta), len(inputs) - start))
                let_others_in()
        if succeeded:
            self._keep_example()
            self._save()
        self._unsaved.clear()
        return runs.simulations(self._width, self._task.output_names)

    def probe(self, theta: Tensor, seed: int, context: Tensor | None = None) -> Simulations:
        """Repeat a few runs, to find a simulator that seeds itself or shares its noise across a batch.

        Call it with the first round's θ and context, before :meth:`run`, and charge its rows to that round:
        4 or 6, and more if they fail or look suspect and the round has room. They are stored with the first
        runs, so that refused input leaves the folder fresh.
        """
        inputs, batched = self._inputs(theta, context), self._task.batched
        runs, spent = Collection(inputs[np.zeros(noise.MOST_RUNS, int)], self._task.blanks), 0

        def repeat(rows: list[int], calls: int) -> tuple[np.ndarray, bool]:
            nonlocal spent
            first, used_seed = spent, False
            key = f"{PROBE}_{len(runs.chunks)}"
            for start, chunk in self._chunks(inputs[rows * calls], seed, key, len(rows)):
                runs.add(first + start, chunk)
                used_seed = used_seed or chunk.used_seed
            spent += calls * len(rows)
            outputs = runs.simulations(self._width, None, spent).outputs[first:]
            return outputs.unflatten(0, (calls, len(rows))).numpy(), used_seed

        # With as many rows as parameters, a function of one vector could pass for one of a batch.
        warning = noise.examine(repeat, len(inputs), 3 if batched and theta.shape[1] != 3 else 2, batched)
        if warning:
            warnings.warn(warning, stacklevel=2)
        result = runs.simulations(self._width, self._task.output_names, spent)
        # Runs of varying length may agree by chance in so few.
        may_vary = not batched and self._task.summary is not None
        return dataclasses.replace(
            result, run_shape=None if may_vary else result.run_shape, noise_warning=warning
        )

    def sample_lengths(self, theta: Tensor, seed: int, context: Tensor | None = None) -> Simulations:
        """A few more runs after a probe whose runs had one length. They are stored as the probe's are."""
        inputs = self._inputs(theta, context)
        runs = Collection(inputs)
        for start, chunk in self._chunks(inputs, seed, f"{PROBE}_lengths", len(inputs)):
            runs.add(start, chunk)
        return runs.simulations(self._width, self._task.output_names)

    def _inputs(self, theta: Tensor, context: Tensor | None) -> Inputs:
        """The rows as arrays, once it is known that the simulator can take them."""
        task = self._task
        if context is not None and (context.ndim != 2 or len(context) != len(theta)):
            raise InputError(
                f"The context has the shape {tuple(context.shape)}. Give a row for each of {len(theta)} runs."
            )
        if not isinstance(task.simulator, ExternalProgram):
            names = _fitting(self._parameter_names, theta)
            conditions = None if context is None else _fitting(self._context_names, context)
            self._task = dataclasses.replace(
                task, bindings=tuple(bindings(task.simulator, names, conditions, self._by_name))
            )
        return Inputs(
            theta.detach().cpu().to(task.dtype).double().numpy(),
            None if context is None else context.detach().cpu().double().numpy(),
        )

    def _chunks(
        self, inputs: Inputs, seed: int, key: str, size: int = 0
    ) -> Generator[tuple[int, Chunk], None, None]:
        """Each chunk and its first row: those in the store, then the others as they finish."""
        lengths: dict[int, int] = {}
        for start, chunk in self._store.load(key, len(inputs)) if self._store else ():
            _require_same_context(chunk, inputs)
            self._learn(chunk, settles_form=start == 0)
            lengths[start] = len(chunk.theta)
            yield start, chunk
        while spans := _missing_spans(len(inputs), size or self._chunk_size(len(inputs)), lengths):
            # The first chunk goes ahead alone, to find how the others are called and how large they are.
            if self._awaits_first_copy or (self._task.form is None and 0 not in lengths):
                spans = spans[:1]
            work: list[Work] = [(inputs[start:stop], derive_seed(seed, key, start)) for start, stop in spans]
            with closing(
                self._bundler.map_as_completed(self._watched_task(), work, self._executor)
            ) as results:
                for index, chunk in results:
                    start = spans[index][0]
                    self._learn(chunk, settles_form=start == 0)
                    lengths[start] = len(chunk.theta)
                    self._unsaved.append((key, start, chunk))
                    yield start, chunk

    def _watched_task(self) -> Callable[[Work], Chunk]:
        if self._awaits_first_copy:
            self._awaits_first_copy = False
            return FirstCopy(self._task)
        return LaterCopy(self._task, self._echo) if self._echo else self._task

    def _chunk_size(self, count: int) -> int:
        """A batched call has a fixed cost to spread; single runs are slow, and want many workers."""
        usual = min(max(count / 16, 32), 4096) if self._task.batched else min(count / 128, 100)
        most = _MOST_VALUES // self._run_size if self._run_size else _MOST_UNSEEN_ROWS
        return max(min(math.ceil(usual), most), 1)

    def _learn(self, chunk: Chunk, settles_form: bool) -> None:
        # Only the first two chunks are compared: among many, seeds that a simulator draws would collide.
        if chunk.marks and len(self._marks) < 2:
            self._marks.append(chunk.marks)
            noise.refuse_repeated_streams(self._marks)
        self._echo = self._echo or chunk.echo
        if isinstance(chunk, FreshChunk):
            self._naming.categories.take_returned(chunk.labels)
            self._examples = [*self._examples, *chunk.examples][: wanted_examples(chunk.examples)]
            chunk.examples = []
        names = self._task.output_names or chunk.output_names
        if names and chunk.output_names not in (None, names):
            raise changing_names(names, chunk.output_names or ())
        if chunk.any_success:
            width = chunk.outputs.shape[1] if chunk.lengths is None else 1
            stacked = isinstance(chunk, FreshChunk) and chunk.stacked
            self.lengths_may_differ = self._task.logs and not self._task.summary and not stacked
            if self._width not in (0, width) and not self.lengths_may_differ:
                raise changing_width(self._width, width)
            self._width = width
            self._run_size = self._run_size or max([self._width, *map(math.prod, chunk.run_shapes)])
        form = self._task.form or (chunk.form if settles_form else None)
        self._task = dataclasses.replace(self._task, form=form, output_names=names)

    def _keep_example(self) -> None:
        """Record what the summary makes of the first runs, once."""
        task = self._task
        if task.summary is None or not task.wants_examples or not self._examples:
            return
        self._task = dataclasses.replace(task, wants_examples=False)
        summary = Named(task.summary, task.output_names or task.declared, self._naming.categories)
        self._naming.example = Example.of(summary, self._examples)
        if self._store and self._naming.example:
            tensors: dict[str, Tensor] = {}
            fields = {"example": storage.flattened(self._naming.example, tensors)}
            storage.write(self._store.path / _EXAMPLE_FILE, _EXAMPLE_KIND, _EXAMPLE_VERSION, tensors, fields)

    def _require_same_summary(self, store: Store) -> None:
        # A store of an earlier release has no example, and its run knows the summary by name alone.
        if self._task.summary is None or not (store.path / _EXAMPLE_FILE).exists():
            return
        stored = storage.read(store.path / _EXAMPLE_FILE, {_EXAMPLE_KIND: _EXAMPLE_VERSION})
        example = storage.rebuilt(stored.fields["example"], stored.tensors, [Example])
        if not example.comes_from(self._task.summary):
            raise InputError(
                "The summary gives other values than the one that made the stored runs. "
                "Restore it to resume, or choose another output_dir."
            )
        self._naming.example = example
        self._naming.categories.take_returned(example.labels)
        self._task = dataclasses.replace(self._task, wants_examples=False)

    def _save(self) -> None:
        while self._unsaved:
            entry = self._unsaved.pop(0)
            if self._store:
                self._store.save(*entry)


def _fitting(names: tuple[str, ...], values: Tensor) -> tuple[str, ...]:
    return names if len(names) == values.shape[1] else ()


def _require_same_context(stored: Chunk, inputs: Inputs) -> None:
    before, now = (0 if context is None else context.shape[1] for context in (stored.context, inputs.context))
    if before != now:
        raise InputError(
            f"The stored runs have {before} columns of context, and this call has {now}. "
            "Restore the context to resume, or choose another output_dir."
        )


def _missing_spans(count: int, size: int, lengths: dict[int, int]) -> list[tuple[int, int]]:
    """The rows that the chunks of these ``lengths`` leave out, cut at multiples of ``size``."""
    spans, start = [], 0
    while start < count:
        if start in lengths:
            start += lengths[start]
        else:
            stop = min(count, (start // size + 1) * size, *(later for later in lengths if later > start))
            spans.append((start, stop))
            start = stop
    return spans
