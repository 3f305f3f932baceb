"""The container of everything mtsinfer stores: one safetensors file with a kind, a version and a checksum."""

import dataclasses
import errno
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from mtsinfer.errors import InputError

PathLike = str | os.PathLike[str]
# What a crash may leave of a file that was being written: by this module, and by safetensors.
LEFTOVERS = (".*.partial", ".tmp??????")


class DamagedError(InputError):
    """The file was read, and its content is not what mtsinfer wrote."""


class UnreadableError(InputError, OSError):
    """The file could not be read, which says nothing about its content."""


@dataclass(frozen=True)
class Stored:
    kind: str
    version: int
    tensors: dict[str, Tensor]
    fields: dict[str, Any]


def write_atomically(path: PathLike, content: bytes) -> None:
    with _replacing(path) as partial:
        partial.write_bytes(content)


@contextmanager
def _replacing(path: PathLike) -> Iterator[Path]:
    """A new file that replaces ``path`` in one step. A crash or a full disk leaves the old one whole."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.touch()
        mode = partial.stat().st_mode
        yield partial
        # safetensors makes a file that only its owner can read.
        if partial.stat().st_mode != mode:
            partial.chmod(mode)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write(
    path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], fields: Mapping[str, Any]
) -> None:
    """Store tensors and JSON fields as version ``version`` of the format ``kind``."""
    separate = _separate(tensors)
    header = json.dumps({"kind": kind, "version": version, "fields": fields})
    metadata = {"mtsinfer": header, "sha256": _checksum(header, separate)}
    with _replacing(path) as partial:
        try:
            safetensors.torch.save_file(separate, partial, metadata)
        except safetensors.SafetensorError as error:
            # Callers tell a full disk by the error's number, which safetensors gives only in words.
            number = re.search(r"(?:os error|code:) (\d+)", str(error))
            raise OSError(int(number[1]) if number else errno.EIO, str(error)) from None


def _separate(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each in memory of its own, as safetensors needs. Runs may take gigabytes, so few are copied."""
    separate = {}
    taken = set()
    for name, value in tensors.items():
        value = value.detach().cpu().contiguous()
        separate[name] = value.clone() if value.untyped_storage().data_ptr() in taken else value
        taken.add(separate[name].untyped_storage().data_ptr())
    return separate


def read(path: PathLike, newest: Mapping[str, int]) -> Stored:
    """Open a stored file. ``newest`` maps each acceptable kind to the newest version that is understood."""
    path = Path(path).expanduser()
    try:
        if not path.is_file():
            raise InputError(f"There is no file {path}. Check the path.")
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        raise DamagedError(f"{path} is damaged or is no mtsinfer file ({error}). Restore a copy.") from None
    # torch reports a failure to map the file as a RuntimeError.
    except (OSError, RuntimeError) as error:
        raise UnreadableError(
            f"{path} cannot be read just now ({error}). It was left as it is: check the disk and the "
            "file's permissions, and try again."
        ) from error
    if "mtsinfer" not in metadata:
        raise DamagedError(f"{path} is damaged or was not written by mtsinfer. Check the path.")
    if metadata.get("sha256") != _checksum(metadata["mtsinfer"], tensors):
        raise DamagedError(f"{path} is damaged: its checksum does not match. Restore a copy.")
    stored = Stored(tensors=tensors, **json.loads(metadata["mtsinfer"]))
    if stored.kind not in newest:
        raise InputError(f"{path} is of the kind '{stored.kind}', not {' or '.join(newest)}. Check the path.")
    if stored.version > newest[stored.kind]:
        raise InputError(f"{path} has the newer format version {stored.version}. Upgrade mtsinfer.")
    return stored


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors named ``prefix.*``, without the prefix."""
    start = f"{prefix}."
    return {name.removeprefix(start): value for name, value in tensors.items() if name.startswith(start)}


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of :func:`under`."""
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def flattened(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Nested dataclasses, tuples and dicts as JSON values. Their tensors are added to ``tensors``."""
    if isinstance(value, Tensor):
        tensors[name := f"part.{len(tensors)}"] = value
        return {"tensor": name}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {
            "class": type(value).__name__,
            "fields": {name: flattened(getattr(value, name), tensors) for name in names},
        }
    if isinstance(value, Mapping):
        return {"items": [[key, flattened(entry, tensors)] for key, entry in value.items()]}
    return [flattened(entry, tensors) for entry in value] if isinstance(value, list | tuple) else value


def rebuilt(value: Any, tensors: Mapping[str, Tensor], classes: Iterable[type]) -> Any:
    """The inverse of :func:`flattened`. It builds none but the given ``classes``, and lists for tuples."""
    if isinstance(value, list):
        return [rebuilt(entry, tensors, classes) for entry in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    if "items" in value:
        return {key: rebuilt(entry, tensors, classes) for key, entry in value["items"]}
    fields = {name: rebuilt(entry, tensors, classes) for name, entry in value["fields"].items()}
    return {each.__name__: each for each in classes}[value["class"]](**fields)


def _checksum(header: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name}{value.dtype}{tuple(value.shape)}".encode())
        digest.update(value.numpy().reshape(-1).data)
    return digest.hexdigest()
