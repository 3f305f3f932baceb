"""Real returns, coverage and false alarms.

python -m studies.differentiable.accuracy [returns|coverage|alarms]
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Uniform

from mtsinfer.api.mle import fit_mle
from mtsinfer.api.posterior import fit_posterior
from mtsinfer.readers import read_observations
from mtsinfer.simulators import ScaleMixture
from studies.benchmark.runs import peak_megabytes
from studies.differentiable import exact
from studies.differentiable.cases import SOLVED


def returns() -> None:
    folder = os.environ.get("MTSINFER_REFERENCE_DATA") or sys.exit(
        "Set MTSINFER_REFERENCE_DATA to the reference data."
    )
    y = read_observations(Path(folder, "real", "sp500_returns.csv"))[:, 0].numpy()
    best, stderr = exact.estimate(exact.scale_mixture, y, np.array([0.05, 0.75, 0.5]), np.full(3, 0.02))
    for unit, copies in ((1.0, 1), (1e3, 1), (1e-3, 1), (1.0, 10)):
        units = np.array([unit, unit, 1.0])
        start = time.process_time()
        # The jitter keeps the copies from being ties, and moves the MLE by next to nothing.
        data = unit * (np.tile(y, copies) + 1e-6 * np.random.default_rng(0).standard_normal(copies * len(y)))
        fit = fit_mle(ScaleMixture(), data, (units * [-1, 0.05, 0.01], units * [1, 5, 2]))
        expected = stderr / np.sqrt(copies)
        error = np.abs(fit.theta.numpy() / units - best) / expected
        ratio = fit.stderr.numpy() / units / expected
        print(
            f"{len(data)} returns in units of {unit:g}: error {error.max():.1g} standard errors, "
            "standard errors off by "
            f"{np.abs(ratio - 1).max():.2%}, {time.process_time() - start:.1f} s, {peak_megabytes():.0f} MB"
        )


def coverage() -> None:
    case = SOLVED["queue"]
    covered = []
    flagged = 0
    for seed in range(200):
        fit = fit_mle(case.model, case.observations(seed), case.bounds, budget=20_000, seed=seed)
        table = fit.summary()
        covered.append((table["2.5%"].to_numpy() < case.truth) & (table["97.5%"].to_numpy() > case.truth))
        flagged += not fit.diagnostics.ok
    print(f"Queue, 200 data sets: 95% intervals cover {np.mean(covered, 0)}, and {flagged} fits are flagged")


def alarms() -> None:
    case = SOLVED["scale noise"]
    prior = Uniform(0.0, 5.0)
    flagged = 0
    errors = []
    for seed in range(40):
        y = case.observations(seed)
        fit = fit_posterior(case.model, prior, y, method="nested_mts", budget=100_000, seed=seed)
        mean, sd = exact.posterior_moments(
            exact.scale_noise, y, lambda grid: np.zeros(len(grid)), np.linspace(0, 5, 2001)
        )
        errors.append(((fit.summary()[["mean", "sd"]].to_numpy()[0] - np.append(mean, sd)) / sd).tolist())
        flagged += not fit.diagnostics.ok
    largest = torch.tensor(errors).abs().amax(0).tolist()
    print(
        "Nested MTS, 40 data sets: "
        f"{flagged} flagged; largest errors of mean and sd {np.round(largest, 3)} sds"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    studies = {study.__name__: study for study in (returns, coverage, alarms)}
    for chosen in sys.argv[1:] or studies:
        studies[chosen]()
