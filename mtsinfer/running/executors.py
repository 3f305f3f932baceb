"""Spreading work over local processes or any ``concurrent.futures`` executor."""

import os
import queue
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from typing import Any

from mtsinfer.errors import InputError, whole_number
from mtsinfer.running.external import ending_programs_on_sigterm, kill_running_programs
from mtsinfer.running.shipping import Shipped
from mtsinfer.seeding import giving_way

_MOST_RESTARTS = 3


@contextmanager
def open_executor(workers: int = 1, executor: Any = None) -> Iterator[Executor | None]:
    """The executor to use, or None to run in this process. The caller's own is left open."""
    workers = whole_number(workers, "workers", minimum=1)
    if executor is not None:
        if workers > 1:
            raise InputError("Give workers or executor, not both: an executor has its own workers.")
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not callable(getattr(executor, "submit", None)):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
            )
        yield executor
    elif workers == 1:
        yield None
    else:
        with _LocalProcesses(workers) as processes:
            yield processes


def makes_copies(executor: Executor | None) -> bool:
    """Whether its workers each get a copy of a function, where threads share the function itself."""
    return executor is not None and not isinstance(executor, ThreadPoolExecutor)


def map_in_order(
    function: Callable[[Any], Any], items: Iterable[Any], executor: Executor | None
) -> Iterator[Any]:
    """``map(function, items)`` on the executor."""
    early = {}
    due = 0
    with closing(map_as_completed(function, items, executor)) as results:
        for index, result in results:
            early[index] = result
            while due in early:
                yield early.pop(due)
                due += 1


def map_as_completed(
    function: Callable[[Any], Any], items: Iterable[Any], executor: Executor | None
) -> Generator[tuple[int, Any], None, None]:
    """Each item's index and result as soon as it is ready. Work that a lost worker held is sent again."""
    if executor is None:
        yield from enumerate(map(function, items))
        return
    threads = not makes_copies(executor)
    work = list(items)
    job = function if threads else Shipped(function)
    pending: dict[Future[Any], int] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    losses: Counter[int] = Counter()
    stopping = False

    def submit(index: int) -> None:
        try:
            future = executor.submit(job, work[index])
        except RuntimeError as error:
            raise _lost(error) from error
        pending[future] = index
        future.add_done_callback(finished.put)

    try:
        for index in range(len(work)):
            submit(index)
        while pending:
            with giving_way(), ending_programs_on_sigterm():
                future = finished.get()
            index = pending.pop(future)
            try:
                result = future.result()
            except BrokenExecutor as error:
                losses[index] += 1
                if losses[index] > _MOST_RESTARTS:
                    raise _lost(error) from error
                submit(index)
            except Exception as error:
                # Dask has tried the work on several workers before it raises KilledWorker.
                if isinstance(error, CancelledError) or type(error).__name__ == "KilledWorker":
                    raise _lost(error) from error
                raise
            else:
                yield index, result
    except (KeyboardInterrupt, SystemExit):
        stopping = True
        raise
    finally:
        running = [future for future in pending if not future.cancel()]
        # Threads hold this process's random state, and their programs do not see Ctrl-C.
        with giving_way():
            while threads and wait(running, timeout=0.1).not_done:
                if stopping:
                    kill_running_programs()


def _lost(error: Exception) -> InputError:
    reason = str(error).strip().partition("\n")[0]
    return InputError(
        f"The workers were lost ({type(error).__name__}: {reason}). If the simulator crashes or exhausts its "
        "process, run it as an ExternalProgram. A run with an output_dir goes on with resume=True."
    )


class _LocalProcesses(Executor):
    """A pool of fresh processes that replaces itself when one of them dies."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool = self._new_pool()

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return self._pool.submit(function, *args, **kwargs)
        except BrokenExecutor:
            self.shutdown()
            self._pool = self._new_pool()
            return self._pool.submit(function, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait=wait, kill_workers=True)

    def _new_pool(self) -> Any:
        import loky

        threads = os.environ.get("OMP_NUM_THREADS", str(max(1, loky.cpu_count() // self._workers)))
        limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), threads)
        return loky.ProcessPoolExecutor(
            self._workers, initializer=_serve, initargs=(os.getpid(),), env=limits
        )


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it when it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        kill_running_programs()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
