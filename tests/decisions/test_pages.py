"""The examples on the pages about decisions run as written."""

import math
import re
from pathlib import Path

import pytest
import torch

from mtsinfer.decisions import Multilevel
from mtsinfer.decisions.examples.two_counters import TRUE_MEANS

DOCS = Path(__file__).parents[2] / "docs"
# The root mean square error of the shop's stock over ten seeds, from studies.decisions.landscapes.
STOCK_ERROR = 0.35


def blocks(page):
    """The page's names after each of its examples."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
        yield dict(names)


@pytest.mark.slow
def test_the_page_on_deciding(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock, desk, _, listed, saved, named = blocks("decisions.md")
    assert float(stock["decision"].x) == pytest.approx(10 * math.log(10), abs=4 * STOCK_ERROR)
    # The calls are negative binomial, and exceed 60 with the chance 0.147 and 64 with 0.080.
    for page in (desk, named):
        assert (page["decision"].x.tolist(), page["decision"].feasible) == ([16], True)
    # The manual says "about one agent".
    assert round(desk["decision"].value_of_information) == 1
    assert listed["decision"].x.tolist() == [25]
    assert saved["again"].cost == saved["decision"].cost


@pytest.mark.slow
def test_the_page_on_methods():
    searched, planned = blocks("decisions-methods.md")
    x, decision = float(searched["decision"].x), searched["decision"]
    # At level 6 the mean cost is (65/64) x² − 2x + 1, whose least value is 1/65.
    assert abs(decision.cost - (65 / 64 * x**2 - 2 * x + 1)) < 4 * decision.stderr
    assert x == pytest.approx(64 / 65, abs=0.1)
    estimator = Multilevel("rr_mlmc", variance_decay=2, cost_growth=1)
    estimates = torch.stack([estimator.plan(10_000).estimate(planned["pairs"]) for _ in range(20)])
    assert abs(estimates.mean() - 1) < 4 * estimates.std() / math.sqrt(20)


@pytest.mark.slow
def test_the_page_on_forecasts_and_budgets():
    forecasting, allocating = blocks("forecasts-and-budgets.md")
    lengths = torch.zeros(20_000)
    for time in range(1, 31):
        lengths = forecasting["step"](lengths, time)
    ahead = forecasting["ahead"]
    assert abs(ahead.mean - lengths.mean()) < 4 * math.hypot(ahead.stderr, lengths.std() / 20_000**0.5)

    pilot = allocating["pilot"]
    first, second = (
        allocating[name](torch.full((20_000, 1), mean)).mean()
        for name, mean in zip(("one_server", "two_servers"), TRUE_MEANS, strict=True)
    )
    assert abs(pilot.gap - (first - second)) < 4 * pilot.gap_stderr
    # A mean of 200 service times is uncertain by 7%, and a stay responds to it two to three times as much.
    assert pilot.gap_stderr < 0.25 * first
