"""Series, conditions and gaps, from the call to the report."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.likelihoods.series import SeriesLikelihood
from mtsinfer.neural.state import Runs
from studies.errors import measure
from studies.series import exact, problems

QUICK = {"budget": 600, "options": {"rounds": 2, "effort": 0.15}}
PRIOR = {"slope": Normal(0.0, 1.0)}


def assert_close(posterior, precision, weighted_sum, within=0.5):
    mean, sd = posterior.summary().iloc[0, :2]
    assert abs(mean - weighted_sum / precision) * precision**0.5 < within
    assert sd * precision**0.5 == pytest.approx(1, abs=0.25)


def walks(theta):
    """Two random walks of 60 steps, which drift by θ and by −θ."""
    return (theta[:, None] * torch.tensor([1.0, -1.0]) + 3 * torch.randn(len(theta), 60, 2)).cumsum(1)


walks.output_names = ("up", "down")


@pytest.mark.slow
def test_a_file_with_two_channels_and_gaps_gives_the_exact_posterior_and_a_report(tmp_path):
    frame = pd.DataFrame(walks(torch.tensor([[0.4]]))[0].numpy(), columns=["up", "down"])
    frame.iloc[20:26], frame.iloc[40, 1] = np.nan, np.nan
    frame[["down", "up"]].to_csv(tmp_path / "walks.csv", index=False)
    with pytest.raises(mtsinfer.InputError, match='missing="ignore"'):
        mtsinfer.fit_posterior(walks, PRIOR, tmp_path / "walks.csv")
    posterior = mtsinfer.fit_posterior(
        walks,
        PRIOR,
        tmp_path / "walks.csv",
        missing="ignore",
        budget=1000,
        options={"rounds": 2, "effort": 0.3, "likelihood": "series"},
        output_dir=tmp_path / "run",
    )
    assert_close(posterior, 1 + 120 / 9, (frame["up"].iloc[-1] - frame["down"].iloc[-1]) / 9)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "The observed series over the simulated bands" in page
    assert "Not observed: 13 of 120 cells" in page
    assert mtsinfer.load(tmp_path / "run" / "posterior.safetensors").record.channels == 2


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_resumed_series_equals_the_uninterrupted_one(tmp_path):
    observed, calls = walks(torch.tensor([[0.4]]))[0], []

    def interrupted(theta):
        calls.append(len(theta))
        if sum(calls) > 400:
            raise KeyboardInterrupt
        return walks(theta)

    def run(simulator, **more):
        options = {"rounds": 2, "effort": 0.03, "likelihood": "series"}
        return mtsinfer.fit_posterior(simulator, PRIOR, observed, budget=600, options=options, **more)

    with pytest.raises(KeyboardInterrupt):
        run(interrupted, output_dir=tmp_path)
    resumed = run(walks, output_dir=tmp_path, resume=True)
    assert resumed.record.settings["likelihood"] == "series"
    assert torch.equal(resumed.mean, run(walks).mean)


def test_columns_that_are_no_series_get_laws_of_their_own():
    scales = torch.logspace(-3, 3, 20)[torch.randperm(20)]
    observed = 0.5 + torch.randn(20)
    posterior = mtsinfer.fit_posterior(
        lambda theta: scales * (theta + torch.randn(len(theta), 20)), PRIOR, scales * observed, **QUICK
    )
    assert posterior.record.settings["likelihood"] == "columns"
    assert_close(posterior, 21, float(observed.sum()))


def test_conditions_as_a_column_of_the_data(tmp_path):
    def respond(slope, dose, rng):
        return rng.normal(slope * dose)

    doses = np.linspace(-1, 2, 12)
    frame = pd.DataFrame({"response": respond(0.7, doses, np.random.default_rng(0)), "dose": doses})
    posterior = mtsinfer.fit_posterior(
        respond, PRIOR, frame, context="dose", budget=3000, options=QUICK["options"], output_dir=tmp_path
    )
    assert_close(posterior, 1 + doses @ doses, doses @ frame["response"])
    assert "Outputs against their conditions" in (tmp_path / "report.html").read_text(encoding="utf-8")
    far = mtsinfer.load(tmp_path / "posterior.safetensors").predictive(respond, 2000, context=[100.0])
    assert far.mean() == pytest.approx(100 * float(posterior.mean), abs=4 * float(far.std()) / 2000**0.5)


@pytest.mark.slow
def test_inputs_at_each_step_of_a_series():
    def heated(theta, context):
        return (theta * context + torch.randn_like(context)).cumsum(-1)

    heated.context_by_step = True
    power = torch.randn(40)
    observed = heated(torch.tensor([[0.5]]), power[None])[0]
    options = {"rounds": 2, "effort": 0.3, "likelihood": "series"}
    posterior = mtsinfer.fit_posterior(heated, PRIOR, observed, context=power, budget=1000, options=options)
    assert_close(posterior, 1 + float(power @ power), float(power @ observed.diff(prepend=torch.zeros(1))))


@pytest.mark.slow
def test_a_prior_under_which_half_the_runs_explode():
    def growing(theta):
        return exact._autoregression(theta[:, 0], torch.randn(len(theta), 150))

    observed = growing(torch.tensor([[0.6]]))[0]
    posterior = mtsinfer.fit_posterior(growing, Uniform(-2, 2), observed, budget=3000)
    assert posterior.record.failures
    assert_close(posterior, float(observed[:-1] @ observed[:-1]), float(observed[:-1] @ observed[1:]))


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
@pytest.mark.parametrize(
    "make",
    [exact.gappy_autoregression, pytest.param(partial(exact.gappy_rows, 10), id="gappy_rows"), problems.hmm],
)
def test_the_defaults_against_exact_posteriors(make):
    """These limits held at every seed tried. With 30 gappy rows, whose errors add up, they do not."""
    problem = make()
    found = measure(problem.fit(seed=0), problem.reference())
    assert found["median_error"] < 0.3
    assert found["spread_factor"] < 1.25
    assert max(found["in_mc_errors"]) < 4
    assert found["failed"] == []


def test_runs_that_explode_leave_the_data_a_scale():
    theta = Uniform(-2, 2).sample((400, 1))
    outputs = exact._autoregression(theta[:, 0], torch.randn(400, 100)).double()
    observed = exact._autoregression(torch.tensor([0.6]), torch.randn(1, 100)).double()
    data = Dataset(observed, ["step"] * 100)
    coding = SeriesLikelihood.output_coding(
        lambda rows: rows, data, Runs(theta.double(), outputs), torch.ones(400).double(), True
    )[0]
    assert 0.3 < coding(observed.T)[..., 0].std() < 3
