"""Short runs of a finite Markov chain, and the forecast that their transition frequencies give."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mtsinfer.errors import InputError
from mtsinfer.running.executors import map_in_order
from mtsinfer.running.signature import RNG
from mtsinfer.running.streams import own_streams
from mtsinfer.seeding import derive_seed

# The runs in one piece of work: enough to spread a call's fixed cost, and few enough to keep workers busy.
_CHUNK = 4096

Step = Callable[..., Any]


class Moves(NamedTuple):
    """The runs of one segment: ``counts`` of them led from the states ``starts`` to ``ends``."""

    starts: Tensor
    ends: Tensor
    counts: Tensor


class _Task(NamedTuple):
    segment: int
    times: range
    starts: Tensor
    seed: int


def run_segments(
    step: Step, segments: list[range], counts: Tensor, seed: int, executor: Executor | None
) -> list[Moves]:
    """Run segment i ``counts[i, j]`` times from state j. No run waits for another."""
    tasks = [
        _Task(index, times, starts, derive_seed(seed, index, chunk))
        for index, times in enumerate(segments)
        for chunk, starts in enumerate(torch.repeat_interleave(counts[index]).split(_CHUNK))
    ]
    parts: list[list[Moves]] = [[] for _ in segments]
    results = map_in_order(partial(_run, step, _needs_rng(step), counts.shape[1]), tasks, executor)
    for task, moves in zip(tasks, results, strict=True):
        parts[task.segment].append(moves)
    return [pooled(*each) for each in parts]


def pooled(*moves: Moves) -> Moves:
    return Moves(*(torch.cat(column) for column in zip(*moves, strict=True)))


def combine(moves: list[Moves], initial: Tensor, values: Tensor) -> tuple[float, Tensor]:
    """μ₀ P̂₁ ⋯ P̂_κ f, and the variance μ² 𝒜 ``(κ, states)`` that one run of each segment and start adds.

    μ is the chance of being in that state when the segment begins, and 𝒜 the variance of the value to come
    at its end. The matrices are never formed, so that memory grows with the states and not their square.
    """

    def sums(states: Tensor, terms: Tensor) -> Tensor:
        return torch.zeros_like(values).index_add(0, states, terms)

    totals = [sums(starts, counts.double()) for starts, _, counts in moves]
    chances = [each.counts / total[each.starts] for each, total in zip(moves, totals, strict=True)]
    reached = [initial]
    for (starts, ends, _), chance in zip(moves[:-1], chances, strict=False):
        reached.append(sums(ends, reached[-1][starts] * chance))
    # Centring keeps the rounding of a large offset from passing for variance.
    to_come = values - values[0]
    variances = []
    for (starts, ends, _), chance, total in reversed(list(zip(moves, chances, totals, strict=True))):
        mean = sums(starts, chance * to_come[ends])
        spread = sums(starts, chance * (to_come[ends] - mean[starts]) ** 2)
        variances.append(spread * total / (total - 1).clamp(min=1))
        to_come = mean
    return float(initial @ to_come + values[0]), torch.stack(reached) ** 2 * torch.stack(variances[::-1])


def _needs_rng(step: Step) -> bool:
    """A step is not tried in several ways, so an ``rng`` with a default, of whatever kind, is left alone."""
    try:
        rng = inspect.signature(step).parameters.get(RNG)
    except (TypeError, ValueError):
        return False
    return rng is not None and rng.default is rng.empty


def _run(step: Step, needs_rng: bool, size: int, task: _Task) -> Moves:
    states = task.starts.clone()
    with own_streams(step, task.seed) as streams, torch.no_grad():
        keywords = {RNG: streams.rng} if needs_rng else {}
        for time in task.times if len(states) else ():
            states = _as_states(step(states, time, **keywords), len(states), size, time)
    pairs, counts = (task.starts * size + states).unique(return_counts=True)
    return Moves(pairs // size, pairs % size, counts)


def _as_states(result: Any, count: int, size: int, time: int) -> Tensor:
    try:
        states = (
            result.cpu() if isinstance(result, Tensor) else torch.from_numpy(np.array(result, dtype=float))
        )
    except (TypeError, ValueError):
        raise InputError(f"step must return states, not a {type(result).__name__}.") from None
    if states.shape != (count,):
        raise InputError(
            f"For {count} states step returned the shape {tuple(states.shape)}. Return one for each."
        )
    wrong = (states != states.long()) | (states < 0) | (states >= size)
    if wrong.any():
        raise InputError(
            f"At time {time} step returned the state {states[wrong][0].item():g}. States are the whole "
            f"numbers 0 to {size - 1}, one for each entry of values."
        )
    return states.long()
