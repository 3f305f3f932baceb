"""Timeouts, unrecorded failures and angles through each entrance, against exact posteriors."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import Uniform, VonMises

import mtsinfer
from mtsinfer.errors import CheckWarning
from mtsinfer.readers.given import Observations
from mtsinfer.running.blanks import BLANK
from mtsinfer.running.runner import Runner

PRIOR = {"mean": Uniform(-2.0, 2.0)}
GRID = np.linspace(-2, 2, 2001)
QUICK = {"budget": 2000, "options": {"effort": 0.2, "rounds": 1}}
LIMIT = 0.5
TIMES = np.array([-0.3, np.nan, 0.2, np.nan, np.nan, -1.1, np.nan, 0.4, np.nan, np.nan, 0.1, np.nan])
SEEN = TIMES[~np.isnan(TIMES)]
CENSORED = stats.norm.logpdf(SEEN, GRID[:, None]).sum(1) + 7 * stats.norm.logsf(LIMIT, GRID)
TRUNCATED = stats.norm.logpdf(SEEN, GRID[:, None]).sum(1) - 5 * stats.norm.logcdf(LIMIT, GRID)

pytestmark = pytest.mark.filterwarnings("ignore::mtsinfer.errors.CheckWarning")


def timed(mean, rng):
    times = rng.normal(mean)
    return np.where(times > LIMIT, np.nan, times)


def assert_near(posterior, log_likelihood):
    """2,000 runs of the prior leave an error of about 0.15 sds. The other readings are over 1 sd away."""
    weights = special.softmax(log_likelihood)
    mean = weights @ GRID
    sd = math.sqrt(weights @ (GRID - mean) ** 2)
    row = posterior.summary().iloc[0]
    assert row["mean"] == pytest.approx(mean, abs=0.5 * sd)
    assert row["sd"] == pytest.approx(sd, rel=0.3)


def runs_of(simulator, **running):
    with Runner(simulator, torch.float64, blanks=True, **running) as runner:
        return runner.run(torch.arange(4.0)[:, None], 0, "runs")


def test_a_blank_keeps_its_run_and_other_failures_stay_failures():
    def one_run(theta):
        return [[1.0, np.nan], None, [np.inf, np.nan], [2.0, 3.0]][int(theta[0])]

    runs = runs_of(one_run, batched=False)
    np.testing.assert_array_equal(runs.outputs, [[1, BLANK], [BLANK, BLANK], [np.nan, np.nan], [2, 3]])
    assert runs.failures == {"infinity": 1}


def test_a_summary_sees_the_nans_of_runs_and_of_the_data_alike():
    table = np.array([[1.0, np.nan, 3.0], [np.nan] * 3, [1.0, 2.0, 3.0], [np.nan, 5.0, 1.0]])

    def summary(run):
        return np.stack([np.isnan(run).sum(-1), run[..., 0]], -1)

    expected = [[1, 1], [BLANK, BLANK], [0, 1], [1, BLANK]]
    assert (
        runs_of(lambda theta: table[np.asarray(theta, int)[:, 0]], summary=summary).outputs.tolist()
        == expected
    )
    given = Observations(table, None, summary, None, "outcome")
    assert given.shaped(2, (3,)).values.tolist() == expected


def test_timeouts_are_an_outcome(tmp_path):
    posterior = mtsinfer.fit_posterior(timed, PRIOR, TIMES, missing="outcome", **QUICK)
    assert_near(posterior, CENSORED)
    posterior.save(tmp_path / "saved")
    record = mtsinfer.load(tmp_path / "saved").record
    np.testing.assert_array_equal(record.observed[:, 0], TIMES)
    assert not record.failures
    assert record.diagnostics["outcomes"].verdict == "pass"
    for outputs in (record.predictive, posterior.predictive(timed, 300)):
        assert outputs.nan_to_num().max() < LIMIT
        assert 0.4 < outputs.isnan().double().mean() < 0.75


@pytest.mark.slow
def test_ignoring_timeouts_is_warned_of():
    with pytest.warns(UserWarning, match='missing="outcome".*failed="unrecorded"'):
        posterior = mtsinfer.fit_posterior(timed, PRIOR, TIMES, missing="ignore", **QUICK)
    assert 'missing="outcome"' in posterior.diagnostics["failures"].advice


@pytest.mark.slow
def test_unrecorded_failures_say_nothing():
    with warnings.catch_warnings(record=True) as caught:
        posterior = mtsinfer.fit_posterior(
            timed, PRIOR, TIMES, missing="ignore", failed="unrecorded", **QUICK
        )
    assert not [each for each in caught if "NaN" in str(each.message)]
    assert_near(posterior, TRUNCATED)


@pytest.mark.slow
def test_deleting_the_late_rows_fails_a_check():
    times = timed(np.full(80, 0.5), np.random.default_rng(0))
    with pytest.warns(CheckWarning, match='failed="unrecorded"'):
        mtsinfer.fit_posterior(timed, PRIOR, times[~np.isnan(times)], **QUICK)


def test_a_code_for_a_failure_is_warned_of_before_the_training():
    def coded(mean, rng):
        return np.nan_to_num(timed(mean, rng), nan=-9999)

    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=r"-9999.*return NaN"):
        mtsinfer.fit_posterior(coded, PRIOR, SEEN, **QUICK)


@pytest.mark.slow
def test_outcomes_that_the_simulator_never_gives_fail_a_check():
    def plain(mean, rng):
        return rng.normal(mean)

    posterior = mtsinfer.fit_posterior(plain, PRIOR, [0.1, np.nan, 0.3], missing="outcome", **QUICK)
    assert "no run gave NaN" in posterior.diagnostics["outcomes"].advice
    assert not posterior.diagnostics.ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"missing": "outcomes"}, '"ignore" or "outcome"'),
        ({"missing": "ignore", "failed": True}, '"unrecorded"'),
        ({"missing": "outcome", "noise": "normal"}, "inside the simulator"),
        ({"missing": "outcome", "method": "nested_mts"}, 'method="neural"'),
        ({"missing": "outcome", "periodic": ["phase"]}, "the parameters are mean"),
    ],
)
def test_mistakes_are_refused_before_the_work(arguments, message):
    calls = []
    with pytest.raises(mtsinfer.InputError, match=message):
        mtsinfer.fit_posterior(lambda mean: calls.append(mean) or mean, PRIOR, TIMES, **arguments)
    assert len(calls) <= ("noise" in arguments)


@pytest.mark.slow
def test_single_cells_of_a_file_are_outcomes_also_when_the_run_is_extended(tmp_path, no_page):
    def assay(mean, rng):
        levels = rng.normal(mean[:, None] + [1.0, 0.0])
        return np.where(levels < 0.1, np.nan, levels)

    path = tmp_path / "levels.csv"
    path.write_text("early,late\n0.9,<0.1\n<0.1,<0.1\n1.4,0.3\n0.2,<0.1\n<0.1,<0.1\n")
    same = {"options": QUICK["options"], "output_dir": tmp_path / "run"}
    mtsinfer.fit_posterior(assay, PRIOR, path, missing="outcome", budget=500, **same)
    with pytest.raises(mtsinfer.InputError, match="failed changed"):
        mtsinfer.fit_posterior(
            assay, PRIOR, path, missing="outcome", failed="unrecorded", resume=True, **same
        )
    posterior = mtsinfer.fit_posterior(
        assay, PRIOR, path, missing="outcome", budget=2000, resume=True, **same
    )
    early = stats.norm.logpdf([0.9, 1.4, 0.2], GRID[:, None] + 1).sum(1) + 2 * stats.norm.logcdf(
        0.1, GRID + 1
    )
    assert_near(posterior, early + stats.norm.logpdf(0.3, GRID) + 4 * stats.norm.logcdf(0.1, GRID))


@pytest.mark.slow
def test_a_calibration_keeps_its_outcomes(tmp_path):
    calibration = mtsinfer.Calibration(PRIOR, TIMES, missing="outcome", effort=0.1)
    rng = np.random.default_rng(0)
    for _ in range(2):
        theta = calibration.ask(1000).numpy()
        outputs = timed(theta, rng)
        calibration.tell(theta, outputs)
    calibration.save(tmp_path / "saved")
    calibration = mtsinfer.Calibration.load(tmp_path / "saved", PRIOR, TIMES)
    with pytest.raises(mtsinfer.InputError, match="told before"):
        calibration.tell(theta, outputs)
    assert_near(calibration.posterior(), CENSORED)


@pytest.mark.slow
def test_a_learned_likelihood_gives_an_outcome_its_probability(tmp_path):
    learned = mtsinfer.fit_likelihood(timed, PRIOR, missing="outcome", budget=3000, options={"effort": 0.1})
    learned.save(tmp_path / "saved")
    learned = mtsinfer.load(tmp_path / "saved")
    chance = stats.norm.sf(LIMIT, 0.2)
    assert learned.log_prob([np.nan], [0.2]).exp().item() == pytest.approx(chance, abs=0.05)
    assert learned.sample([[0.2]] * 2000).isnan().double().mean().item() == pytest.approx(chance, abs=0.07)
    assert_near(learned.posterior(TIMES, missing="outcome"), CENSORED)
    with pytest.raises(mtsinfer.InputError, match='learned with missing="outcome"'):
        mtsinfer.fit_posterior(timed, PRIOR, SEEN, likelihood=learned)


@pytest.mark.slow
def test_an_estimate_counts_the_timeouts():
    estimate = mtsinfer.fit_mle(timed, TIMES, {"mean": (-2, 2)}, method="neural", missing="outcome", **QUICK)
    exact, _ = stats.norm.fit(stats.CensoredData(SEEN, right=[LIMIT] * 7), fscale=1)
    assert estimate.theta.item() == pytest.approx(exact, abs=0.5 * estimate.stderr.item())


@pytest.mark.parametrize("meaning", [{"missing": "outcome"}, {"failed": "unrecorded"}])
def test_simulated_data_sets_have_the_same_meaning(meaning, monkeypatch):
    fits = []

    class FittedError(Exception):
        pass

    def fit(simulator, prior, observed, **arguments):
        fits.append((observed, arguments))
        raise FittedError

    monkeypatch.setattr("mtsinfer.api.sbc.fit_posterior", fit)
    with pytest.raises(FittedError):
        mtsinfer.run_sbc(timed, {"mean": Uniform(0.4, 0.6)}, observations=60, **meaning)
    ((observed, arguments),) = fits
    assert meaning.items() <= arguments.items()
    assert len(observed) == 60
    assert observed.isnan().any() == ("missing" in meaning)
    assert not observed.isinf().any()


def bearing(direction, rng):
    return rng.vonmises(direction, 4.0)


@pytest.mark.slow
def test_a_direction_at_the_seam(tmp_path):
    bearings = np.array([2.7, -2.9, 3.0, -2.6, 2.9, 3.1])
    fitted = mtsinfer.fit_posterior(
        bearing,
        {"direction": VonMises(3.0, 0.5)},
        bearings,
        budget=3000,
        options={"effort": 0.2, "rounds": 2},
    )
    fitted.save(tmp_path / "saved")
    posterior = mtsinfer.load(tmp_path / "saved")
    resultant = 4 * np.exp(1j * bearings).sum() + 0.5 * np.exp(3j)
    exact = stats.vonmises(abs(resultant), np.angle(resultant))
    sd = abs(resultant) ** -0.5
    row = posterior.summary().iloc[0]
    assert abs(np.angle(np.exp(1j * row["mean"]) / resultant)) < 0.4 * sd
    assert row["sd"] == pytest.approx(sd, rel=0.2)
    assert row["95%"] - row["5%"] == pytest.approx(3.29 * sd, rel=0.2)
    assert row["mc_error"] < 0.4 * sd
    assert posterior.sample(1000).abs().max() <= math.pi + 1e-6
    ends = posterior.log_prob([-math.pi, math.pi, 3 * math.pi])
    assert ends.tolist() == pytest.approx([exact.logpdf(math.pi)] * 3, abs=0.25)
    assert "modes" not in posterior.diagnostics
    assert np.ptp(posterior.plot().axes[0].get_xlim()) < 12 * sd


@pytest.mark.slow
def test_a_time_of_day_and_a_size_can_be_held_in_turn():
    def wave(peak, size, rng):
        return rng.normal(size[:, None] * np.cos(math.tau * (peak[:, None] - [0, 6]) / 24), 0.2)

    prior = {"peak": Uniform(0.0, 24.0), "size": Uniform(0.5, 2.0)}
    observed = pd.DataFrame([[1.2, 0.0]])
    posterior = mtsinfer.fit_posterior(wave, prior, observed, periodic="peak", **QUICK)
    assert posterior.summary()["sd"]["peak"] == pytest.approx(0.2 / 1.2 * 24 / math.tau, rel=0.3)
    held = posterior.given(peak=24.1)
    assert held.diagnostics["given"].ok
    assert held.mean.item() == pytest.approx(1.2, abs=0.1)
    assert posterior.given(size=1.2).summary()["sd"]["peak"] < 1


@pytest.mark.slow
@pytest.mark.parametrize(("page", "mean", "sd"), [("timeouts", 1.71, 0.39), ("angles", 23.9, 2 / 6**0.5)])
def test_the_manuals_example(page, mean, sd, hurry):
    hurry(1500, rounds=2)
    text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    posterior = names["posterior"]
    found = posterior.support.wrapped(posterior.mean.double(), torch.tensor([mean]).double())
    assert found.item() == pytest.approx(mean, abs=0.5 * sd)
    assert posterior.summary()["sd"].item() == pytest.approx(sd, rel=0.3)
