"""Finds what ``FILE.py:NAME`` or ``package.module:NAME`` refers to."""

import hashlib
import sys
import traceback
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from mtsinfer.errors import InputError


def locate(reference: str, key: str) -> Any:
    """The object that ``reference`` names. ``key`` is the setting that holds it, for messages."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{key}={reference} names no function. Write {key}=FILE.py:NAME.")
    path = Path(source).expanduser().absolute()
    if source.endswith(".py") and not path.is_file():
        raise InputError(f"There is no file {source} for {key}. Check the path.")
    try:
        module = _execute(path) if source.endswith(".py") else import_module(source)
    except (Exception, SystemExit) as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)
        ]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"Importing {source} failed{place}: {type(error).__name__}: {error}") from error
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        own = [
            each
            for each, value in vars(module).items()
            if getattr(value, "__module__", "") == module.__name__
        ]
        raise InputError(
            f"{source} has no {name!r}. It defines: {', '.join(own) or 'no function'}."
        ) from None


def _execute(path: Path) -> ModuleType:
    """Import a file once, under a name that no other module has."""
    code = path.read_bytes()
    name = f"_user_{hashlib.sha256(bytes(path) + code).hexdigest()[:12]}"
    sys.path.append(str(path.parent))
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(code, path, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        # Workers cannot import that name, so they are sent the functions themselves.
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]
