"""The store of finished simulations: one file for each chunk, in a folder for each key."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch

from mtsinfer import storage
from mtsinfer.running.chunks import Chunk

KIND = "simulations"
# Version 2 added `context`, `output_names` and `used_seed`, version 3 `raised`, and version 4 `lengths`.
VERSION = 4
PROBE = "probe"
_ARRAYS = ("theta", "outputs", "status", "context", "lengths")
_FIELDS = ("error", "form", "run_shapes", "output_names", "used_seed", "raised")


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path

    def is_empty(self) -> bool:
        return not any(self.path.glob("*/*.safetensors"))

    def save(self, key: str, start: int, chunk: Chunk) -> None:
        """Keep the chunk that begins at row ``start`` of the runs named ``key``."""
        arrays = {name: getattr(chunk, name) for name in _ARRAYS}
        tensors = {name: torch.from_numpy(array) for name, array in arrays.items() if array is not None}
        fields = {"start": start, **{name: getattr(chunk, name) for name in _FIELDS}}
        storage.write(self._folder(key) / f"{start:09d}.safetensors", KIND, VERSION, tensors, fields)

    def load(self, key: str, count: float = math.inf) -> Iterator[tuple[int, Chunk]]:
        """The chunks that hold the first ``count`` rows under ``key``, each with its first row."""
        chunks = _read(sorted(self._folder(key).glob("*.safetensors")))
        return ((start, chunk) for start, chunk in chunks if start < count)

    def first_success(self) -> Chunk | None:
        """A chunk with a run that succeeded: the probe's, if there is one."""
        paths = sorted(self.path.glob("*/*.safetensors"))
        paths.sort(key=lambda path: not path.parent.name.startswith(PROBE))
        return next((chunk for _, chunk in _read(paths) if chunk.any_success), None)

    def _folder(self, key: str) -> Path:
        return self.path / quote(key, safe="")


def _read(paths: list[Path]) -> Iterator[tuple[int, Chunk]]:
    """One chunk at a time. A damaged one is set aside, to be simulated again."""
    for path in paths:
        try:
            stored = storage.read(path, {KIND: VERSION})
        except storage.DamagedError:
            warnings.warn(f"{path} is damaged, so its runs are simulated again.", stacklevel=2)
            path.replace(path.with_suffix(".damaged"))
            continue
        parts: dict[str, Any] = {name: tensor.numpy() for name, tensor in stored.tensors.items()}
        parts |= {name: stored.fields.get(name) for name in _FIELDS}
        parts["output_names"] = parts["output_names"] and tuple(parts["output_names"])
        parts["raised"] = parts["raised"] or []
        yield stored.fields["start"], Chunk(**parts)
