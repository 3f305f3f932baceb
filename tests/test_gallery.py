"""The gallery's pages run as written. Each model there has a likelihood that can be written down."""

import math
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import special, stats

from mtsinfer.seeding import seeded
from studies.errors import measure

GALLERY = Path(__file__).parents[1] / "docs" / "gallery"

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def blocks(page, language):
    text = (GALLERY / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def run(page):
    names = {}
    with seeded(0):
        exec("\n".join(blocks(page, "python")), names)
    assert Path(f"{page}.png").exists()
    return names


def grid(*axes):
    """A row for each parameter, and a column for each point."""
    return np.stack([values.ravel() for values in np.meshgrid(*axes)])


def assert_exact(posterior, points, log_density):
    chosen = np.random.default_rng(0).choice(len(log_density), 40_000, p=special.softmax(log_density))
    found = measure(posterior, torch.from_numpy(points.T[chosen]))
    assert found["median_error"] < 0.3
    assert found["spread_factor"] < 1.25
    assert found["failed"] == []


def test_simpy():
    pytest.importorskip("simpy")
    page = run("simpy")
    total = page["weeks"].sum()
    running = 8 * page["WEEK"] * len(page["weeks"]) - total["hours_lost"]
    points = to_failure, repair = grid(np.linspace(10, 60, 600), np.linspace(0.5, 6, 600))
    # With exponential times, only the number of events and the time spent waiting for each kind matter.
    log_density = stats.poisson.logpmf(total["breakdowns"], running / to_failure)
    log_density += stats.poisson.logpmf(total["breakdowns"], total["mechanic_hours"] / repair)
    assert_exact(page["posterior"], points, log_density)
    assert (page["lost"][2] > 150).sum() < 0.1 * (page["lost"][1] > 150).sum()


def test_an_ode_solver():
    page = run("ode")
    axes = np.linspace(0.6, 1.5, 300), np.linspace(1, 8, 300)
    top_speed, half_level = grid(*axes)[..., None]
    # The equation is solved by Lambert's W.
    argument = 10 / half_level * np.exp((10 - top_speed * page["MINUTES"]) / half_level)
    squares = np.square(np.log(page["measured"] / (half_level * special.lambertw(argument).real))).sum(1)
    sizes = np.geomspace(0.01, 0.3, 80)
    size_prior = stats.norm.logpdf(np.log(sizes), math.log(0.1), 2.0)
    log_density = size_prior - squares[:, None] / (2 * sizes**2) - len(page["measured"]) * np.log(sizes)
    points = np.vstack([grid(*axes).repeat(len(sizes), 1), np.tile(sizes, len(squares))])
    assert_exact(page["posterior"], points, log_density.ravel())


def test_an_external_program():
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    Path("survey.c").write_text(blocks("program", "c")[0])
    subprocess.run(shlex.split(blocks("program", "sh")[0]), check=True)
    page = run("program")
    points = outside, at_home = grid(np.linspace(0.03, 0.2, 300), np.linspace(0.05, 0.4, 300))

    def chance(cases, people):
        """That so many infect each other while the rest escape them all (Longini and Koopman, 1982)."""
        if cases == people:
            return 1 - sum(chance(fewer, people) for fewer in range(people))
        escape = (1 - outside) * (1 - at_home) ** cases
        return math.comb(people, cases) * chance(cases, cases) * escape ** (people - cases)

    log_density = sum(count * np.log(chance(cases, 5)) for cases, count in enumerate(page["households"]))
    assert_exact(page["posterior"], points, log_density)


def test_mesa():
    pytest.importorskip("mesa")
    page = run("mesa")
    cells = np.argwhere(np.ones((12, 12)))
    neighbours = np.abs(cells[:, None] - cells).sum(2) == 1
    wander = neighbours / neighbours.sum(1, keepdims=True)
    east = (np.minimum(cells + np.array([0, 1]), 11)[:, None] == cells).all(2)
    points = grid(np.linspace(0.3, 1, 150), np.linspace(0.05, 0.5, 150))
    activity, wind = points[..., None]
    # The beetles are independent Markov chains, so the counts are multinomial.
    chances = (cells == [6, 4]).all(1)[None].astype(float)
    for _ in range(12):
        moved = wind * (chances @ east) + (1 - wind) * (chances @ wander)
        chances = (1 - activity) * chances + activity * moved
    assert_exact(page["posterior"], points, special.xlogy(page["observed"].ravel(), chances).sum(1))


def test_ciw():
    pytest.importorskip("ciw")
    page = run("ciw")
    served = page["observed"]
    last = served.loc[served["exit_date"].idxmax()]
    # The axes share no value, as the rates' difference divides below.
    points = arrival, service = grid(np.linspace(0.2, 1.5, 400) - 1e-7, np.linspace(0.5, 2, 400))
    arrivals = len(served) + last["queue_size_at_departure"]
    log_density = stats.poisson.logpmf(arrivals, arrival * last["exit_date"])
    log_density += stats.poisson.logpmf(len(served), service * served["service_time"].sum())
    # Nobody else left before the end. At an empty counter, that takes an arrival and then a service.
    rest = 100 - last["exit_date"]
    unfinished = np.exp(-service * rest)
    if last["queue_size_at_departure"] == 0:
        unfinished = (service * np.exp(-arrival * rest) - arrival * unfinished) / (service - arrival)
    assert_exact(page["posterior"], points, log_density + np.log(unfinished))
