import json
from functools import partial
from pathlib import Path
from statistics import NormalDist

import pytest
import torch

import mtsinfer
from mtsinfer.decisions.examples.portfolio import Portfolio
from mtsinfer.decisions.examples.slotted_queue import SlottedQueue
from studies.decisions.exact import mean_length, optimum


@pytest.fixture
def summary(command):
    def run(*arguments, folder="out"):
        outcome = command(*arguments, f"output_dir={folder}")
        assert outcome.status == 0, outcome.err
        return json.loads(Path(folder, "summary.json").read_text())

    return run


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_portfolio(summary):
    result = summary("experiment=portfolio", "levels=2", "budget=200000", "method.estimator=rt_mlmc")
    assert result["x"] == pytest.approx(optimum(Portfolio(), 2).tolist(), abs=0.03)


def test_time_parallel_queue(summary):
    result = summary(
        "experiment=time_parallel_queue", "budget=50000", "method.name=decay", "method.exponent=1.5"
    )
    assert abs(result["mean"] - mean_length(SlottedQueue())) < 4 * result["stderr"]


def test_budget_allocation(summary):
    result = summary("experiment=budget_allocation")
    assert 4990 < result["spent"] <= 5000
    assert result["chance_correct"] == pytest.approx(NormalDist(0, result["variance"] ** 0.5).cdf(0.05))


@pytest.mark.parametrize(
    ("arguments", "rows"),
    [
        (["experiment=multilevel_quadratic", "budget=200", "comparison.trials=2"], 5),
        (
            [
                "experiment=multilevel_regression",
                "budget=600",
                "comparison.trials=2",
                "comparison.loss=square",
            ],
            5,
        ),
        (["experiment=sampling_rates", "budget=2000", "comparison.trials=1"], 6),
    ],
)
def test_the_comparisons(summary, arguments, rows):
    assert [row["error"] > 0 for row in summary(*arguments)["rows"]] == [True] * rows


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_food_queue_decision_fits_first_or_loads(summary, monkeypatch):
    hurried = partial(mtsinfer.fit_posterior, options={"rounds": 1, "effort": 0.05})
    monkeypatch.setattr("mtsinfer.api.posterior.fit_posterior", hurried)
    fitted = summary("experiment=food_queue_decision", "budget=5000", "fit_budget=500")
    file = "posterior=out/fit/posterior.safetensors"
    assert summary("experiment=food_queue_decision", "budget=5000", file, folder="again")["x"] == fitted["x"]
    assert not Path("again/fit").exists()


@pytest.mark.usefixtures("no_page")
def test_a_cost_of_the_users_own(summary):
    Path("cost.py").write_text("def cost(x):\n    return (x[:, 0] - 3) ** 2\n")
    Path("own.yaml").write_text("job: optimize\ncost: cost.py:cost\nbounds: [[0], [10]]\nbudget: 1000\n")
    assert summary("experiment=own.yaml")["x"] == pytest.approx([3], abs=1e-3)


def test_covariances_of_the_users_own(summary):
    Path("own.yaml").write_text(
        "job: allocate\nbudget: 300\ndata: {covariance: [[4, 0], [0, 1]], costs: [1, 1, 3]}\n"
    )
    assert summary("experiment=own.yaml")["data"] == {"first": 200, "second": 100, "both": 0}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["experiment=food_queue_decision", "posterior=absent.safetensors"], "no file absent.safetensors"),
        (["experiment=food_queue_decision", "bounds=[[2,2],[1,1]]"], "below its upper bound"),
        (["experiment=portfolio", "cost.assets=3"], "simplex=4"),
        (["experiment=portfolio", "method.name=newton"], "no method 'newton'"),
        (["experiment=time_parallel_queue", "initial=null"], "initial"),
        (["experiment=budget_allocation", "pilot=null"], "covariance"),
    ],
)
def test_mistakes_are_refused_and_leave_nothing(command, files, arguments, words):
    before, outcome = files(), command(*arguments)
    assert (outcome.status, words in outcome.err) == (2, True), outcome
    assert files() == before


@pytest.mark.parametrize(
    "arguments",
    [
        ["experiment=portfolio", "table=data.csv"],
        ["experiment=portfolio", "observed=data.csv"],
        ["experiment=portfolio", "trainer=cpu"],
        ["experiment=food_queue_staffing", "table=data.csv"],
        ["experiment=food_queue_staffing", "posterior=fit.safetensors", "observed=data.csv"],
        ["experiment=time_parallel_queue", "batched=false"],
        ["experiment=time_parallel_queue", "simulator=sir"],
        ["experiment=budget_allocation", "workers=2"],
        ["experiment=sampling_rates", "method=mts"],
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(command, files, arguments):
    before, outcome, key = files(), command(*arguments), arguments[-1].partition("=")[0]
    assert (outcome.status, key in outcome.err, "Remove it" in outcome.err) == (2, True, True), outcome
    assert files() == before


def test_a_question_on_the_command_line_and_its_folder(command, summary):
    code = "import numpy as np\ndef cost(x):\n    return np.c_[x[:, 0] + {}, 1 / x[:, 0]]\n"
    Path("cost.py").write_text(code.format(0))
    question = [
        "cost=cost.py:cost",
        "bounds.staff=[1,12]",
        "integer=[staff]",
        "limits.late=0.15",
        "budget=400",
    ]
    result = summary(*question)
    assert (result["x"], result["names"], result["feasible"]) == ([7], ["staff"], True)
    assert mtsinfer.load("out/decision.safetensors").limits[0].name == "late"
    assert "config.yaml" in Path("out/report.html").read_text(encoding="utf-8")
    Path("cost.py").write_text(code.format(1))
    assert "cost changed" in command(*question, "output_dir=out", "resume=true").err


@pytest.mark.usefixtures("no_page")
def test_the_restaurants_cooks(summary, monkeypatch):
    monkeypatch.setattr("mtsinfer.cli.jobs.optimize.load", lambda path: torch.tensor([[4.0, 0.2]]))
    monkeypatch.setattr("mtsinfer.cli.jobs.optimize.describe", repr)
    result = summary("experiment=food_queue_staffing", "posterior=file", "budget=5000", "limits.late=0.2")
    # Two cooks finish an order every 2 minutes, and hold up a clerk who takes 1.5. Three do not.
    assert (result["x"], result["feasible"]) == ([3], True)
