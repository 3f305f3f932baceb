import functools
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Uniform

import mtsinfer
from mtsinfer.data.dataset import Dataset
from mtsinfer.diagnostics.logs import as_statistics
from mtsinfer.diagnostics.misspecification import check_outputs
from mtsinfer.errors import InputError
from mtsinfer.events import Events
from mtsinfer.seeding import seeded
from mtsinfer.simulators import FoodQueueDay

pytestmark = pytest.mark.filterwarnings("ignore::mtsinfer.errors.CheckWarning")

PRIOR = {"storms": Uniform(1.0, 20.0), "loss": Uniform(0.5, 10.0)}
HURRIED = {"effort": 0.3, "rounds": 1}


def one_year(storms, loss, rng):
    days = np.sort(rng.uniform(0, 365, rng.poisson(storms)))
    return {"day": days, "loss": rng.exponential(loss, len(days))}


def years(count, seed=0, storms=6, loss=3):
    rng = np.random.default_rng(seed)
    return [pd.DataFrame(one_year(storms, loss, rng)) for _ in range(count)]


def assert_exact(posterior, logs, runs, prior=PRIOR):
    """By quadrature, since the rate and the mean loss have separate likelihoods and flat priors."""
    count = sum(map(len, logs))
    total = sum(log["loss"].sum() for log in logs)
    rates, losses = (torch.linspace(each.low, each.high, 4000).double() for each in prior.values())
    heights = count * rates.log() - len(logs) * rates, -count * losses.log() - total / losses
    moments = [
        (own.softmax(0) @ grid, own.softmax(0) @ grid**2)
        for grid, own in zip((rates, losses), heights, strict=True)
    ]
    means = [float(first) for first, _ in moments]
    sds = [math.sqrt(second - first**2) for first, second in moments]
    # N logs and n runs, of which a tenth lie near the posterior, leave an error of about √(10 N / n) sds.
    error = math.sqrt(10 * len(logs) / runs)
    for (_, row), mean, sd in zip(posterior.summary().iterrows(), means, sds, strict=True):
        assert row["mean"] == pytest.approx(mean, abs=3 * error * sd)
        assert row["sd"] == pytest.approx(sd, rel=3 * error / math.sqrt(2))


@pytest.mark.slow
def test_the_manuals_example_has_the_exact_posterior(hurry):
    hurry(3000, rounds=2)
    page = (Path(__file__).parents[2] / "docs/logs.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert_exact(names["posterior"], names["years"], 3000, names["prior"])
    counts = [len(year) for year in names["next_years"]]
    assert np.mean(counts) == pytest.approx(names["posterior"].mean[0], abs=4 * np.std(counts) / 200**0.5)
    assert list(names["next_years"][0].columns) == ["day", "loss"]


@pytest.mark.slow
def test_a_fit_of_logs_goes_on_from_its_folder_and_saves_whole(tmp_path):
    data = pd.concat(year.assign(year=2020 + index) for index, year in enumerate(years(3)))
    options = {"batched": False, "by": "year", "options": HURRIED, "output_dir": tmp_path, "resume": True}
    mtsinfer.fit_posterior(one_year, PRIOR, data, budget=300, **options)
    posterior = mtsinfer.fit_posterior(one_year, PRIOR, data, budget=1500, **options)
    assert posterior.record.simulations == 1500
    assert_exact(posterior, years(3), 1500)
    record = mtsinfer.load(tmp_path / "posterior.safetensors").record
    assert [rows.tolist() for rows in record.events.tables()] == [
        year.to_numpy().tolist() for year in years(3)
    ]
    assert f"3 logs with {len(data)} events" in (tmp_path / "report.html").read_text(encoding="utf-8")


def told(count):
    rng = np.random.default_rng(1)
    theta = rng.uniform([1, 0.5], [20, 10], (count, 2))
    return theta, [one_year(*row, rng) for row in theta]


@pytest.mark.slow
def test_logs_are_told_and_saved(tmp_path):
    theta, logs = told(1500)
    calibration = mtsinfer.Calibration(PRIOR, years(2), effort=0.2)
    calibration.tell(theta[:-1], [None, *logs[1:-1]])
    calibration.save(tmp_path / "calibration")
    calibration = mtsinfer.Calibration.load(tmp_path / "calibration", PRIOR, years(2))
    calibration.tell(theta[-1:], logs[-1:])
    posterior = calibration.posterior()
    assert posterior.record.failures == {"nan": 1}
    assert_exact(posterior, years(2), 1500)


@pytest.mark.slow
def test_a_learned_likelihood_of_logs_is_their_density(tmp_path):
    mtsinfer.fit_likelihood(told(3000), PRIOR, options={"effort": 0.1}).save(tmp_path / "likelihood")
    likelihood = mtsinfer.load(tmp_path / "likelihood")
    logs = years(200, seed=2)
    exact = [len(log) * math.log(6 / 365 / 3) - 6 - log["loss"].sum() / 3 for log in logs]
    # The mean is a Kullback-Leibler divergence: not negative if the density is normalized, and small.
    shortfalls = torch.tensor(exact) - likelihood.log_prob(logs, [6.0, 3.0])
    assert -3 * shortfalls.std() / 200**0.5 < shortfalls.mean() < 0.5
    assert_exact(likelihood.posterior(logs[:2]), logs[:2], 3000)


def test_a_probe_of_one_length_does_not_refuse_logs():
    def mostly_one(theta, rng):
        return np.ones((1 + int(theta[0] > 19.99 or rng.random() < 0.3), 2))

    with pytest.raises(InputError, match='The runs differ in length, and method="neural_paper"'):
        mtsinfer.fit_posterior(
            mostly_one, PRIOR, [np.ones((3, 2)), np.ones((1, 2))], batched=False, method="neural_paper"
        )


def test_data_of_different_lengths_are_refused_early_by_runs_of_one_length():
    calls = []

    def fixed(theta, rng):
        calls.append(theta)
        return rng.normal(size=3)

    with pytest.raises(InputError, match="row 2 has 2 values, but row 1 has 3"):
        mtsinfer.fit_posterior(fixed, PRIOR, [[1, 2, 3], [1, 2]], batched=False)
    assert len(calls) < 20


@functools.cache
def many_years():
    return years(200, storms=80)


def verdict(observed):
    def events(logs):
        return Events.of([log.to_numpy() for log in logs], 2, ["day", "loss"])

    data = Dataset(torch.zeros(1, 1), ["events"], events=events([observed]))
    return check_outputs(*as_statistics(data, events(many_years())))


def test_the_check_names_what_a_log_gets_wrong():
    (year,) = years(1, seed=5, storms=80)
    assert verdict(year).ok
    assert "the number of events" in verdict(year[::3]).advice
    bursts = year.assign(day=year["day"] // 60 * 60 + year["day"] % 60 / 20)
    assert "clustering of day" in verdict(bursts).advice
    assert "serial correlation of loss" in verdict(year.assign(loss=np.sort(year["loss"]))).advice


def test_the_restaurants_day_has_a_poisson_number_of_orders_that_take_their_time():
    with seeded(0):
        days = FoodQueueDay(closing=100)(torch.tensor([[0.05, 4.0, 1.0]]).repeat(400, 1))
    counts = torch.tensor([len(day) for day in days]).double()
    assert counts.mean() == pytest.approx(5, abs=4 * (5 / 400) ** 0.5)
    # The first order waits for nobody: the clerk takes 1.5 ± 0.87, and cooking and packing are fixed.
    stays = torch.stack([day[0, 1] - day[0, 0] for day in days if len(day)])
    assert stays.mean() == pytest.approx(6.5, abs=4 * 0.87 / len(stays) ** 0.5)
