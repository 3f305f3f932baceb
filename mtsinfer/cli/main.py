"""The ``mtsinfer`` command."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

from mtsinfer import __version__
from mtsinfer.cli.messages import explain
from mtsinfer.errors import InputError

_FULL_ERROR = "HYDRA_FULL_ERROR"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 2 for bad input, 130 after Ctrl-C, 1 for other failures."""
    try:
        _run(sys.argv[1:] if arguments is None else arguments)
    except SystemExit as stop:
        return int(stop.code or 0)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get(_FULL_ERROR) == "1":
            raise
        print(explain(error), file=sys.stderr)
        return 130 if isinstance(error, KeyboardInterrupt) else 2 if isinstance(error, InputError) else 1
    return 0


def _run(arguments: Sequence[str]) -> None:
    # Imported here, so that Ctrl-C during the imports also ends without a traceback.
    import hydra
    from omegaconf import DictConfig

    from mtsinfer.cli.arguments import for_hydra, quoted
    from mtsinfer.cli.groups import CONF
    from mtsinfer.cli.task import run_job
    from mtsinfer.cli.usage import plain_mistakes, usage

    if {"--help", "-h", "--version"} & set(arguments):
        print(f"mtsinfer {__version__}" if "--version" in arguments else usage())
        return
    overrides, flags = for_hydra(arguments)
    stamp = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid.uuid4().hex[:4]}"

    # With a launcher such as submitit, jobs run in other processes and the sweep's folder holds their logs.
    launched = any("hydra/launcher" in override for override in overrides)
    failures: list[Exception] = []

    @hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
    def task(config: DictConfig) -> None:
        try:
            run_job(config, stamp)
        except Exception as error:
            if launched:
                raise
            # Raised later, as Hydra would print its rewritten overrides before the message.
            failures.append(error)

    with tempfile.TemporaryDirectory() as scratch:
        sweep = [] if launched else [f"hydra.sweep.dir={quoted(scratch)}"]
        with _hydra_process([*overrides, *sweep, *flags]), plain_mistakes():
            task()
    if failures:
        raise failures[0]


@contextmanager
def _hydra_process(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra its arguments, and have it raise errors instead of printing tracebacks."""
    argv, path, full_error = sys.argv, list(sys.path), os.environ.get(_FULL_ERROR)
    sys.argv = ["mtsinfer", *arguments]
    os.environ[_FULL_ERROR] = "1"
    try:
        yield
    finally:
        sys.argv, sys.path[:] = argv, path
        if full_error is None:
            del os.environ[_FULL_ERROR]
        else:
            os.environ[_FULL_ERROR] = full_error
