import gc
import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import mtsinfer

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Tests run side by side, and so do the programs that they start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # The libraries' million objects live to the end, and each full collection would walk through them.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seed_torch():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("MTSINFER_REFERENCE_DATA")
    if not folder:
        pytest.skip("MTSINFER_REFERENCE_DATA does not name the folder of reference posteriors")
    return Path(folder).resolve()


@pytest.fixture
def no_page(monkeypatch):
    """Leaves report.html out of a run's folder. Drawing it takes longer than a small fit."""
    for module in ("page", "decision"):
        monkeypatch.setattr(f"mtsinfer.report.{module}.write_report", lambda result, path: None)


@pytest.fixture
def hurry(monkeypatch):
    """Call it to have the fits in a page's examples train briefly, on at most so many runs."""

    def start(most_runs, effort=0.2, rounds=3):
        def hurried(fit, **settings):
            def run(*arguments, budget=most_runs, options=None, **keywords):
                options = {**(options or {}), "effort": effort, **settings}
                return fit(*arguments, budget=min(budget, most_runs), options=options, **keywords)

            return run

        for name in ("fit_posterior", "fit_mle"):
            monkeypatch.setattr(mtsinfer, name, hurried(getattr(mtsinfer, name), rounds=rounds))
        monkeypatch.setattr(mtsinfer, "fit_likelihood", hurried(mtsinfer.fit_likelihood))

    return start
