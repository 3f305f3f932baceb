"""Whole fits with ``robust=True``, and the advice of an ordinary fit that needs it."""

import math
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import HalfNormal, Normal, Uniform

import mtsinfer
from mtsinfer.cli.messages import describe
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.errors import CheckWarning
from mtsinfer.neural.checks.verdicts import led_by
from mtsinfer.neural.precision import check_precision

QUICK = {"budget": 1500, "options": {"effort": 0.2, "rounds": 2}}
LEVEL = {"level": Uniform(-5.0, 5.0)}

# These fits are too small for their checks of convergence.
pytestmark = pytest.mark.filterwarnings("ignore:The check (convergence|spread|likelihood_fit)")


def noisy(level, rng):
    return rng.normal(level)


def white(level, rng):
    return level.reshape(-1, 1) + rng.normal(size=(len(level), 60))


def assert_near(posterior, mean, sd, error):
    """``error`` is the standard error of the posterior's mean, in sds."""
    row = posterior.summary().iloc[0]
    assert row["mean"] == pytest.approx(mean, abs=4 * error * sd)
    assert 1 / 1.5 < row["sd"] / sd < 1.5


def test_a_failed_misspecification_leads_to_the_model_and_not_to_more_runs():
    more = Check("convergence", "", 1.0, "fail", "The mean of a is in doubt. Raise the budget from 1 to 9.")
    misfit = Check("misspecification", "", 0.0, "fail", "Check the model.")
    first, second = led_by(misfit, [more], robust=False)
    assert first.advice.startswith("Check the model.")
    assert "robust=True" in first.advice
    assert second.advice.startswith("The mean of a is in doubt.")
    assert "budget" not in second.advice
    assert "robust" not in led_by(misfit, [more], robust=True)[0].advice
    assert led_by(Check("misspecification", "", 1.0, "pass", ""), [more], robust=False)[1] == more
    assert "larger budget" in check_precision(0.3, 0.1, 1000, "budget").advice
    assert check_precision(0.3, 0.1, 1000, "budget", misfit=True).advice.endswith("see to that first.")


@pytest.mark.parametrize("wrong", [{"robust": "yes"}, {"robust": True, "method": "neural_paper"}])
def test_mistakes_are_refused(wrong):
    with pytest.raises(mtsinfer.InputError, match="robust"):
        mtsinfer.fit_posterior(noisy, LEVEL, [0.0], **wrong)


@pytest.mark.slow
def test_on_sound_data_it_is_the_ordinary_fit():
    observed = np.random.default_rng(0).normal(1, 1, 10)
    ordinary, robust = (
        mtsinfer.fit_posterior(noisy, LEVEL, observed, robust=each, **QUICK) for each in (False, True)
    )
    assert robust.diagnostics["set_aside"].verdict == "pass"
    assert torch.equal(robust.log_prob(torch.ones(1, 1)), ordinary.log_prob(torch.ones(1, 1)))


@pytest.mark.slow
def test_the_advice_of_an_ordinary_fit_leads_to_the_posterior_without_the_typing_errors(tmp_path):
    sound = np.random.default_rng(0).normal(1, 1, 20)
    observed = pd.DataFrame({"depth": np.insert(sound, [4, 10], [35.0, -99.0])})
    with pytest.warns(CheckWarning, match="misspecification.*robust=True"):
        mtsinfer.fit_posterior(noisy, LEVEL, observed, **QUICK)
    posterior = mtsinfer.fit_posterior(noisy, LEVEL, observed, robust=True, output_dir=tmp_path, **QUICK)
    assert_near(posterior, sound.mean(), 20**-0.5, (20 / 700) ** 0.5)
    assert posterior.diagnostics["misspecification"].verdict == "pass"
    for text in (describe(posterior), (tmp_path / "report.html").read_text(encoding="utf-8")):
        words = " ".join(text.split())
        assert "depth = 35 in observation 5; depth = -99 in observation 12." in words
        assert "no longer the exact posterior of the stated model" in words


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_a_series_that_is_too_smooth_is_fitted_by_its_mean_and_the_run_resumes(tmp_path):
    observed = 1 + np.sin(np.arange(60) / 3)[None]
    call = {"robust": True, "output_dir": tmp_path, **QUICK}
    first = mtsinfer.fit_posterior(white, LEVEL, observed, **call)
    extended = mtsinfer.fit_posterior(white, LEVEL, observed, **call | {"resume": True, "budget": 2500})
    for posterior in (first, extended):
        assert_near(posterior, observed.mean(), 60**-0.5, 0.1)
        kept, unmatched = posterior.diagnostics["set_aside"].advice.split("cannot reproduce")
        assert "the mean of output" in kept
        assert "the autocorrelation of output at lag 1" in unmatched
        assert np.array_equal(posterior.record.observed, observed)
        assert posterior.record.predictive.shape[1] == 60
        assert math.isnan(posterior.log_evidence)
    assert extended.record.simulations == 2500
    with pytest.raises(mtsinfer.InputError, match="option robust changed"):
        mtsinfer.fit_posterior(
            white, LEVEL, observed, **call | {"resume": True, "budget": 2500, "robust": False}
        )


@pytest.mark.slow
def test_counts_that_scatter_too_much_reach_a_precision_with_an_honest_spread():
    observed = np.random.default_rng(0).negative_binomial(4, 0.4, 100).astype(float)
    posterior = mtsinfer.fit_posterior(
        lambda rate, rng: rng.poisson(rate),
        {"rate": Uniform(1.0, 20.0)},
        observed,
        robust=True,
        precision=0.25,
        budget=8000,
        options=QUICK["options"],
    )
    assert posterior.record.candidates[0].name == "moments"
    assert posterior.diagnostics["precision"].verdict == "pass"
    assert_near(posterior, observed.mean(), observed.std() / 10, 0.25)


@pytest.mark.slow
def test_a_spike_does_not_inflate_a_stated_noise():
    hours = np.arange(20.0)
    observed = 0.5 * hours + np.random.default_rng(0).normal(0, 0.2, 20)
    sound = np.delete(np.c_[hours, observed], 12, 0).T
    observed[12] += 4
    prior = {"slope": Uniform(0.0, 1.0), "noise": HalfNormal(1.0)}
    posterior = mtsinfer.fit_posterior(
        lambda slope: np.asarray(slope)[:, None] * hours,
        prior,
        observed[None],
        noise="normal",
        robust=True,
        **QUICK,
    )
    slope = sound[0] @ sound[1] / (sound[0] @ sound[0])
    assert posterior.diagnostics["set_aside"].value == 1
    assert_near(posterior, slope, np.std(sound[1] - slope * sound[0], ddof=3) / np.linalg.norm(sound[0]), 0.1)


@pytest.mark.slow
def test_a_pooled_fit_sets_aside_a_value_that_only_its_own_group_rules_out():
    rng = np.random.default_rng(0)
    levels = np.linspace(-6, 6, 8)
    table = pd.DataFrame({"site": np.repeat(list("abcdefgh"), 6), "y": rng.normal(levels.repeat(6), 0.3)})
    table.loc[2, "y"] = 2.0
    prior = {"typical": Normal(0.0, 2.0), "own": mtsinfer.per_group(lambda typical: Normal(typical, 4.0))}
    with warnings.catch_warnings(action="ignore", category=CheckWarning):
        posterior = mtsinfer.fit_posterior(
            lambda own: np.asarray(own)[:, None],
            prior | {"noise": HalfNormal(1.0)},
            table,
            by="site",
            noise="normal",
            robust=True,
            budget=1500,
            options={"effort": 0.2, "rounds": 4},
        )
    assert posterior.diagnostics["set_aside"].advice.endswith("left out: y = 2 in observation 3 (site 'a').")
    assert_near(posterior.groups["a"], table.y[:6].drop(2).mean(), 0.3 / 5**0.5, 0.15)


@pytest.mark.slow
def test_only_the_separate_group_that_does_not_fit_gets_a_robust_fit():
    table = pd.DataFrame({"site": np.repeat(["a", "b"], 6), "y": np.tile([-1.2, -0.6, 0, 0.2, 0.8, 1.4], 2)})
    table.loc[8, "y"] = 40.0
    found = mtsinfer.fit_posterior(
        noisy, LEVEL, table, by="site", robust=True, budget=2400, options={"effort": 0.2}
    )
    assert "set_aside" not in found["a"].diagnostics
    assert "y = 40 in observation 3." in found["b"].diagnostics["set_aside"].advice
    assert_near(found["b"], 0.12, 5**-0.5, 0.1)


@pytest.mark.slow
def test_the_manuals_example_leaves_out_its_slip(hurry):
    hurry(1200)
    page = (Path(__file__).parents[2] / "docs" / "robust.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["posterior"].diagnostics["set_aside"].advice.endswith(": output_1 = 33 in observation 6.")
    # The other eleven have this mean, and a standard error of 0.09.
    assert float(names["posterior"].mean[0]) == pytest.approx(3.255, abs=0.09)
