"""Random streams that belong to a piece of work, not to the process that does it."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(seed: int, *keys: int | str) -> int:
    """An independent 63-bit seed for the piece of work that ``keys`` name."""
    words = [zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys]
    state = np.random.SeedSequence(seed, spawn_key=words).generate_state(1, np.uint64)
    return int(state[0]) >> 1


@contextmanager
def seeded(seed: int, *keys: int | str) -> Iterator[None]:
    """Seed torch, NumPy and ``random`` for a block, and hand the caller's states back afterwards."""
    # All three are Mersenne twisters, so one seed would make them repeat each other's stream.
    torch_seed, numpy_seed, python_seed = (derive_seed(seed, *keys, library) for library in range(3))
    numpy_state, python_state = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices=range(torch.accelerator.device_count())):
        if torch.accelerator.is_available():
            torch.manual_seed(torch_seed)
        else:
            torch.default_generator.manual_seed(torch_seed)
        np.random.seed(list(divmod(numpy_seed, 2**32)))
        random.seed(python_seed)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
