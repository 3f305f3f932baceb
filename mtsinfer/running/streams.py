"""Giving a chunk of simulations its own random streams, whichever generators the simulator draws from."""

import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch

from mtsinfer.running.inspection import reachable
from mtsinfer.seeding import derive_seed, seeded

GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    np.random.SeedSequence,
    random.Random,
    torch.Generator,
)
_DASK_MODULES = (
    "dask.sizeof",
    "distributed.comm.core",
    "distributed.protocol.compression",
    "distributed.scheduler",
    "distributed.utils_comm",
    "tornado.ioloop",
)


def global_generator(library: str) -> Any:
    numpy = vars(np.random.mtrand)["_rand"]
    python = vars(random)["_inst"]
    return {"numpy": numpy, "random": python, "torch": torch.default_generator}[library]


GLOBAL_LIBRARIES = {id(global_generator(library)): library for library in ("numpy", "random", "torch")}


class ShortCalls:
    """A simulator that is called very often, for a run or a few, where looking after its streams would show.

    Its generators are looked for once in each process, and nobody watches whether it draws from them.
    """

    def __init__(self, simulate: Callable[..., Any]) -> None:
        self._simulate = simulate
        self.__annotations__ = simulate.__annotations__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._simulate(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker that imports the simulator's module has other generators than copies of these.
        return ShortCalls, (self._simulate,)

    @cached_property
    def generators(self) -> list[Any]:
        return kept_generators(self._simulate)


class Streams:
    """A chunk's freshly seeded generators. ``rng`` is the one to hand to a simulator that asks for it."""

    def __init__(self, seed: int, kept: list[Any], watched: bool) -> None:
        self.rng = np.random.default_rng(derive_seed(seed, "rng"))
        self._generators = (
            [self.rng, *kept, *map(global_generator, GLOBAL_LIBRARIES.values())] if watched else []
        )
        self._states = list(map(state_of, self._generators))

    def were_used(self) -> bool:
        return any(
            state_of(each) != state for each, state in zip(self._generators, self._states, strict=True)
        )

    def marks(self) -> list[str]:
        """Marks of the global streams. Chunks share one only if the simulator seeds that stream itself."""
        if not self._generators:
            return []
        numpy_state: Any = np.random.get_state()
        return [
            f"numpy.random.seed {numpy_state[1][1:4].tolist()}",
            f"random.seed {random.getstate()[1][1:4]}",
            f"torch.manual_seed {torch.initial_seed()}",
        ]


@contextmanager
def own_streams(simulator: Any, seed: int) -> Iterator[Streams]:
    """Seed the global generators and those that ``simulator`` keeps, and put their states back afterwards.

    A kept generator would otherwise be copied to each worker, and every copy would repeat one stream.
    """
    detach_dask()
    parts = simulator if type(simulator) is tuple else (simulator,)
    short = next((part for part in parts if type(part) is ShortCalls), None)
    with seeded(seed), ExitStack() as stack:
        kept = kept_generators(simulator) if short is None else short.generators
        for index, generator in enumerate(kept):
            _reseed(generator, derive_seed(seed, "kept", index), stack)
        yield Streams(seed, kept, watched=short is None)


def kept_generators(simulator: Any) -> list[Any]:
    """The generators of its own that a simulator can reach."""
    found = (part for part in reachable(simulator) if issubclass(type(part), GENERATORS))
    return [part for part in found if id(part) not in GLOBAL_LIBRARIES]


def state_of(generator: Any) -> Any:
    """A value that changes when the generator is drawn from or spawns another."""
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, random.Random):
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()
    if isinstance(generator, np.random.SeedSequence):
        return generator.n_children_spawned
    bits = getattr(generator, "_bit_generator", generator)
    return pickle.dumps(bits.state), getattr(bits.seed_seq, "n_children_spawned", None)


def detach_dask() -> None:
    """Give Dask a generator of its own: its background threads would draw from a simulator's ``random``."""
    for module in _DASK_MODULES:
        names = getattr(sys.modules.get(module), "__dict__", {})
        if names.get("random") is random:
            names["random"] = random.Random()
        if names.get("randint") is random.randint:
            names["randint"] = random.Random().randint


def _reseed(generator: Any, seed: int, stack: ExitStack) -> None:
    if isinstance(generator, np.random.Generator):
        _reseed(generator.bit_generator, seed, stack)
    elif isinstance(generator, np.random.BitGenerator):
        stack.callback(setattr, generator, "state", generator.state)
        generator.state = type(generator)(seed).state
        # `spawn` draws on the seed sequence, and not on the state.
        _reseed(generator.seed_seq, derive_seed(seed, "spawn"), stack)
    elif isinstance(generator, np.random.SeedSequence):
        stack.callback(np.random.SeedSequence.__init__, generator, **generator.state)
        np.random.SeedSequence.__init__(generator, seed)
    elif isinstance(generator, np.random.RandomState):
        stack.callback(generator.set_state, generator.get_state(legacy=False))
        generator.set_state(
            np.random.RandomState(type(generator._bit_generator)(seed)).get_state(legacy=False)
        )
    elif isinstance(generator, torch.Generator):
        stack.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed)
    elif isinstance(generator, random.Random) and not isinstance(generator, random.SystemRandom):
        state = generator.getstate()
        # A subclass may want another kind of seed, as MRG32k3a does, and then keeps its own stream.
        with suppress(TypeError, ValueError, AssertionError, NotImplementedError):
            generator.seed(seed)
            stack.callback(generator.setstate, state)
