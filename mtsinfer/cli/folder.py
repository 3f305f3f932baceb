"""The resolved configuration in a run's folder, kept so that a refused run changes nothing."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from mtsinfer.errors import InputError
from mtsinfer.storage import write_atomically

_HEADER = "# The resolved configuration of an mtsinfer run.\n"
_CONFIG, _LOCK = "config.yaml", ".lock"
# What a folder holds before the first simulation is stored.
_BOOKKEEPING = {_CONFIG, _LOCK, "run.safetensors"}


def refuse_to_overwrite(folder: Path, job: str, resume: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"output_dir={folder} is a file. Name a folder.")
    if (folder / _CONFIG).exists():
        text = (folder / _CONFIG).read_text(encoding="utf-8", errors="replace")
        if not text.startswith(_HEADER):
            raise InputError(f"The run would overwrite your {folder / _CONFIG}. Choose another output_dir.")
        if f"job: {job}" not in text.splitlines():
            raise InputError(f"{folder} holds a run of another kind. Choose another output_dir.")
    if (folder / "summary.json").exists() and not resume:
        raise InputError(
            f"{folder} holds a finished run. Choose another output_dir, or extend the run with resume=true."
        )


@contextmanager
def recording(folder: Path, resolved: str) -> Iterator[None]:
    """Store the configuration: at once in an empty folder, and beside earlier files only after success."""
    content = (_HEADER + resolved).encode(errors="replace")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    empty = not any(folder.glob("*"))
    try:
        if empty:
            write_atomically(folder / _CONFIG, content)
        yield
    except BaseException:
        if empty:
            _remove_if_unused(folder, created)
        raise
    write_atomically(folder / _CONFIG, content)


def _remove_if_unused(folder: Path, created: list[Path]) -> None:
    # The lock, whose time-out is an OSError, spares a run that started in the same moment.
    with suppress(OSError):
        if {path.name for path in folder.iterdir()} <= _BOOKKEEPING:
            with filelock.FileLock(folder / _LOCK, timeout=0):
                for name in _BOOKKEEPING - {_LOCK}:
                    (folder / name).unlink(missing_ok=True)
            (folder / _LOCK).unlink(missing_ok=True)
            for path in created:
                path.rmdir()
