"""One timed run in a process of its own, and the folder in which finished runs are kept."""

import contextlib
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from mtsinfer.storage import write_atomically
from studies.benchmark import contenders, tasks
from studies.benchmark.c2st import c2st


@dataclass(frozen=True)
class Run:
    method: str
    task: str
    case: int
    budget: int
    seed: int
    threads: int
    folds: int = 5

    def result(self, folder: Path) -> dict[str, Any]:
        """This run's measurements, from ``folder`` if it has finished before."""
        path = folder / ("-".join(map(str, asdict(self).values())) + ".json")
        if not path.exists():
            with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
                measured = process.submit(self._measure).result()
            write_atomically(path, json.dumps({**asdict(self), **measured}).encode())
        return json.loads(path.read_text())

    def _measure(self) -> dict[str, float]:
        torch.set_num_threads(self.threads)
        observed, reference = tasks.observation(self.task, self.case), tasks.reference(self.task, self.case)
        contender = contenders.prepare(self.method)
        # sbi prints as it goes and leaves logs in the working directory.
        with (
            threadpool_limits(self.threads),
            tempfile.TemporaryDirectory() as scratch,
            contextlib.chdir(scratch),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            start, cpu_start = time.perf_counter(), time.process_time()
            draws = contender(tasks.TASKS[self.task], observed, self.budget, self.seed)
            seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
            memory = peak_megabytes()
            # The classifier's dead weights decay into subnormal numbers, which are very slow.
            torch.set_flush_denormal(True)
            score = c2st(reference, draws.detach(), folds=self.folds)
        errors = (draws.mean(0) - reference.mean(0)).abs() / reference.std(0)
        return {
            "c2st": score,
            "mean_error": float(errors.max()),
            "seconds": seconds,
            "cpu_seconds": cpu_seconds,
            "megabytes": memory,
        }


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
