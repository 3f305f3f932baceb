"""Telling from repeated runs whether a simulator's noise is what it should be."""

from collections.abc import Callable

import numpy as np

from mtsinfer.errors import InputError

USE_RNG = "Give the simulator an argument named rng, and draw from the NumPy generator that it is handed."
_SEEDS_ITSELF = f"so every call repeats the same noise. Remove the seeding: mtsinfer does it. {USE_RNG}"
_NOISELESS = (
    "The simulator repeats its output at the same parameters: it has no noise, or seeds itself with a "
    "constant, and either can make a posterior far too narrow. If it has no noise, say how the data were "
    f'measured, as with noise="normal". Otherwise it needs all the model\'s noise. {USE_RNG}'
)
# A first look is at two calls of a few rows, and may suspect honest noise. These confirm it.
_CALLS, _ROWS = 3, 16
_FURTHER_POINTS = (4, 4, 16)
MOST_RUNS = 128

# Runs the given rows of a round in so many calls. Returns `(calls, rows, k)` outputs, and whether the
# simulator drew from a seeded stream.
Repeat = Callable[[list[int], int], tuple[np.ndarray, bool]]


def examine(repeat: Repeat, count: int, rows: int, batched: bool) -> str | None:
    """Raise for noise that is surely wrong, and return a warning where it may be.

    Args:
        count: the size of the round, of which a part is spent.
        rows: the size of the first calls.
    """
    for point in range(min(4, 1 + count // 20)):
        outputs, _ = repeat([point] * rows, 2)
        if _succeeded(outputs):
            break
    else:
        return None
    room = count - 2 * rows * (point + 1)
    if (outputs == outputs[0, 0]).all():
        return _examine_elsewhere(repeat, point + 1, room // 2)
    if batched and _batch_fault(outputs) and room > _CALLS * _ROWS + 12:
        outputs, _ = repeat([point] * _ROWS, _CALLS)
        if _succeeded(outputs) and (fault := _batch_fault(outputs)):
            raise InputError(fault)
    return None


def refuse_repeated_streams(marks: list[list[str]]) -> None:
    """Raise if two chunks, seeded apart, ended in one global stream."""
    for mark in sorted(set(marks[0]) & {mark for later in marks[1:] for mark in later}):
        raise InputError(f"The simulator calls {mark.split()[0]} with a constant, {_SEEDS_ITSELF}")


def _succeeded(outputs: np.ndarray) -> bool:
    return bool(outputs.size and np.isfinite(outputs).all())


def _batch_fault(outputs: np.ndarray) -> str | None:
    same_rows, same_calls = (outputs == outputs[:, :1]).all((0, 1)), (outputs == outputs[:1]).all((0, 1))
    if same_calls.all() and not same_rows.all():
        return f"The simulator seeds its generator with a constant, {_SEEDS_ITSELF}"
    if (same_rows & ~same_calls).any():
        return (
            "The simulator gives all rows of a batch the same noise. Draw noise for each row, "
            "or set batched=False for a simulator that takes one parameter vector at a time."
        )
    return None


def _examine_elsewhere(repeat: Repeat, start: int, room: int) -> str | None:
    """Counts repeat at one θ for honest reasons, so run others twice each until a pair differs."""
    seen: list[np.ndarray] = []
    used_seed = False
    for size in _FURTHER_POINTS:
        if (size := min(size, room // 2)) < 1:
            break
        (first, second), used = repeat(list(range(start, start + size)), 2)
        if not np.array_equal(first, second, equal_nan=True):
            return None
        seen += [run for run in first if _succeeded(run)]
        start, room, used_seed = start + size, room - 2 * size, used_seed or used
    distinct = len({run.tobytes() for run in seen})
    # A rare event that is drawn from a seeded stream repeats too, but takes few values.
    return _NOISELESS if distinct > (max(len(seen) // 2, 2) if used_seed else 1) else None
