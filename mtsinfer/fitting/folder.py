"""A run's folder: who may write to it, which run it belongs to, and its checkpoint."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import Tensor

from mtsinfer import storage
from mtsinfer.errors import InputError
from mtsinfer.fitting.lock import locked
from mtsinfer.running.chunks import OUT_OF_SPACE
from mtsinfer.running.store import Store
from mtsinfer.seeding import taking_turns

VERSION, _CHECKPOINT_VERSION = 1, 4
RUN = "run.safetensors"
_CHECKPOINT = "checkpoint.safetensors"
_RESULTS = ("posterior.safetensors", "estimate.safetensors", "likelihood.safetensors")


class DiskFullError(InputError, OSError):
    """The run stopped for lack of space, and can be resumed."""


class RunFolder:
    """Where a run keeps its simulations and its checkpoint. Without a path it keeps nothing."""

    def __init__(self, path: Path | None, require_held: Callable[[], None] = lambda: None) -> None:
        self.path, self._require_held = path, require_held
        self.store = None if path is None else Store(path / "simulations")

    def save_checkpoint(self, tensors: Mapping[str, Tensor], fields: Mapping[str, Any]) -> None:
        if self.path is not None:
            self._require_held()
            storage.write(self.path / _CHECKPOINT, "checkpoint", _CHECKPOINT_VERSION, tensors, fields)

    def load_checkpoint(self) -> storage.Stored | None:
        if self.path is None or not (self.path / _CHECKPOINT).exists():
            return None
        return storage.read(self.path / _CHECKPOINT, {"checkpoint": _CHECKPOINT_VERSION})


@contextmanager
def open_run(
    output_dir: storage.PathLike | None,
    identity: Mapping[str, Any],
    budget: int,
    resume: bool,
    open_ended: bool = False,
) -> Iterator[RunFolder]:
    """Hold ``output_dir`` for one run. ``identity`` has the JSON values that a resumed run must share.

    Runs in several threads take turns within this block, except while they wait for workers or programs.
    """
    if output_dir is None:
        if resume:
            raise InputError("resume needs the folder of the run to continue. Give it as output_dir.")
        with taking_turns():
            yield RunFolder(None)
        return
    path = Path(output_dir).expanduser().absolute()
    try:
        with locked(path) as require_held, taking_turns():
            _claim(path, json.loads(json.dumps(dict(identity))), budget, resume, open_ended)
            yield RunFolder(path, require_held)
    except OSError as error:
        if error.errno not in OUT_OF_SPACE:
            raise
        raise DiskFullError(
            f"There is no space left to write to {path} ({error.strerror}). What was stored is safe: "
            "free some space, then run again with resume=True."
        ) from error


def digest(tensor: Tensor) -> str:
    """A short stand-in for a tensor's shape and values, for use in an identity."""
    values = tensor.detach().cpu().double() + 0.0  # The sum turns -0.0 into 0.0.
    return hashlib.sha256(f"{tuple(values.shape)}".encode() + values.numpy().tobytes()).hexdigest()


def _claim(path: Path, identity: dict[str, Any], budget: int, resume: bool, open_ended: bool) -> None:
    store = Store(path / "simulations")
    if not store.is_empty() or any((path / name).exists() for name in (_CHECKPOINT, *_RESULTS)):
        if not resume:
            raise InputError(
                f"{path} holds an earlier run. Continue it with resume=True, or choose another output_dir."
            )
        if not (path / RUN).exists():
            raise InputError(f"{path} has no {RUN}, so it cannot be resumed. Choose another output_dir.")
        _require_same(path, storage.read(path / RUN, {"run": VERSION}).fields, identity, budget)
    for pattern in storage.LEFTOVERS:
        for leftover in (*path.glob(pattern), *store.path.glob(f"*/{pattern}")):
            leftover.unlink()
    # Under a time limit or a precision the budget is only a ceiling, which a later call need not reach.
    storage.write(
        path / RUN, "run", VERSION, {}, {"identity": identity, "budget": 0 if open_ended else budget}
    )


def _require_same(path: Path, earlier: dict[str, Any], identity: dict[str, Any], budget: int) -> None:
    for name in {**identity, **earlier["identity"]}:
        before, now = (json.dumps(side.get(name), sort_keys=True) for side in (earlier["identity"], identity))
        if before != now:
            values = f" (it was {before}, and is now {now})" if len(before + now) < 100 else ""
            raise InputError(
                f"The {name} changed since the run in {path} began{values}. "
                "Restore it to resume, or choose another output_dir."
            )
    if budget < earlier["budget"]:
        raise InputError(
            f"The run in {path} has a budget of {earlier['budget']}, and {budget} is smaller. "
            "Resume with at least that budget, or choose another output_dir."
        )
