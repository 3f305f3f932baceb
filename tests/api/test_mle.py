import warnings

import numpy as np
import pytest
import torch
from torch.distributions import Distribution

from mtsinfer import InputError, fit_mle, read_observations
from mtsinfer.simulators import ScaleMixture, ScaleNoise
from studies.differentiable import exact
from studies.differentiable.cases import REFUSED, SOLVED, Formula, normals

Y = SOLVED["scale noise"].observations()
MLE = np.sqrt(np.mean(Y**2) - 1)
QUICK = {
    "queue",
    "timestamps",
    "outlier at 25",
    "gamma shape and rate",
    "100,000 observations",
    "regression on the year",
}
# These need more than the usual budget, because few of their draws count.
NOISY = {"little noise on an exponential", "own distribution class"}


def toy(**changes):
    return fit_mle(
        **{"model": ScaleNoise(), "observed": Y, "bounds": ([0.5], [2.0]), "budget": 10_000, **changes}
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in SOLVED]
)
def test_finds_the_exact_maximum(name):
    case, budget = SOLVED[name], 20_000 if name in QUICK else 500_000 if name in NOISY else 100_000
    y = case.observations()
    with warnings.catch_warnings(action="ignore" if name in NOISY else "error", category=UserWarning):
        # Some cases hold an outlier on purpose. The maximum must be right all the same.
        warnings.filterwarnings("ignore", "The check misspecification")
        fit = fit_mle(case.model, y, case.bounds, budget=budget, context=case.context)
    stderr = fit.stderr.numpy()
    best = exact.maximum(case.expected, y, fit.theta.numpy(), stderr)
    assert case.expected(y, best).sum() >= case.expected(y, np.array(case.truth)).sum()
    assert (np.abs(fit.theta.numpy() - best) <= 4 * fit.mc_error.numpy() + 0.003 * stderr).all()
    assert (fit.mc_error.numpy() < (0.3 if name in NOISY else 0.01 if name in QUICK else 0.1) * stderr).all()
    assert fit.record.simulations <= budget


@pytest.mark.parametrize("name", REFUSED)
def test_refuses_with_the_cause_and_points_to_the_neural_method(name):
    case = REFUSED[name]
    with pytest.raises(InputError, match=case.expected) as refusal:
        fit_mle(case.model, case.observations(), case.bounds, budget=10_000)
    assert 'method="neural"' in str(refusal.value)


@pytest.mark.parametrize("name", ["exponential scale", "Laplace", "Weibull from a uniform"])
def test_glr_is_refused_where_its_boundary_terms_remain(name):
    case = SOLVED[name]
    with pytest.raises(InputError, match="boundary terms"):
        fit_mle(case.model, case.observations()[:100], case.bounds, budget=5000, options={"estimator": "glr"})


@pytest.mark.parametrize("unit", [1.0, 1e3, 1e-3])
def test_real_returns_in_any_units(reference_data, unit):
    units = np.array([unit, unit, 1.0])
    y = unit * read_observations(reference_data / "real" / "sp500_returns.csv")
    fit = fit_mle(ScaleMixture(), y, (units * [-1, 0.05, 0.01], units * [1, 5, 2]), budget=30_000)
    stderr = np.array([0.0148, 0.0151, 0.0224])
    assert (np.abs(fit.theta.numpy() / units - [0.05297, 0.75481, 0.47787]) < 0.005 * stderr).all()
    np.testing.assert_allclose(fit.stderr.numpy() / units, stderr, rtol=0.006)


def test_few_observations_get_the_observed_information():
    case = SOLVED["three observations"]
    y = case.observations()
    fit = fit_mle(case.model, y, case.bounds, budget=5000)
    np.testing.assert_allclose(fit.stderr.numpy(), y.std() / np.sqrt([3, 6]), rtol=0.05)


@pytest.mark.parametrize(
    ("method", "options", "most"),
    [
        ("sts", {}, 2e-5),
        ("multilevel", {}, 0.008),
        ("multilevel", {"levels": "rr_mlmc"}, 0.008),
        ("mts", {"estimator": "glr", "pivot": 1}, 0.008),
        ("mts", {"batch_size": {"kind": "geometric", "first": 16, "rate": 1.1}}, 6e-4),
    ],
)
def test_other_methods_are_within_their_stated_error(method, options, most):
    fit = toy(method=method, options=options, budget=40_000)
    assert abs(fit.theta.item() - MLE) < 4 * fit.mc_error.item() + 1e-6
    assert fit.mc_error.item() < most
    assert fit.record.simulations <= 40_000


@pytest.mark.parametrize("method", ["mts_paper", "sts_paper"])
def test_a_paper_method_reports_its_distance_from_the_maximum(method):
    with pytest.warns(UserWarning, match="not converged"):
        fit = toy(method=method)
    assert fit.record.traces["slow/scale"][0, 1] == pytest.approx(0.8)
    assert fit.mc_error.item() == pytest.approx(abs(fit.theta.item() - MLE), abs=2e-4)


def test_a_schedule_sets_the_batches():
    fit = toy(options={"batch_size": {"kind": "polynomial", "first": 100, "rate": 1}, "tolerance": 0})
    # Ten batches of 100 k draws take 5,500, and the search and the checks take most of the rest.
    assert 10 <= fit.record.settings["iterations"] <= 11


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    case = SOLVED["ten latents"]
    fits = [
        fit_mle(case.model, case.observations()[:40], case.bounds, budget=30_000, seed=seed)
        for seed in range(12)
    ]
    ratio = torch.stack([fit.theta for fit in fits]).std(0) / torch.stack(
        [fit.mc_error for fit in fits]
    ).mean(0)
    assert ((ratio > 0.4) & (ratio < 1.8)).all()


def test_warns_on_a_bound():
    with pytest.warns(UserWarning, match="scale sits on a bound"):
        fit = toy(bounds={"scale": (1.5, 2.0)})
    assert fit.theta.item() == 1.5
    assert not fit.diagnostics["bounds"].ok


@pytest.mark.parametrize("output", [lambda x, t: t[0] * x[0] + t[1] * x[1], lambda x, t: x[0] + t[0] * x[1]])
def test_parameters_that_the_data_cannot_tell_fail_the_check(output):
    with pytest.warns(UserWarning, match="do not determine|bound|converged"):
        fit = toy(model=Formula(normals(2), output), bounds=([0.01, 0.01], [5, 5]), budget=30_000)
    assert fit.diagnostics["identifiability"].verdict == "fail"


@pytest.mark.filterwarnings("ignore:The check convergence")
def test_an_observation_on_few_draws_fails_the_reach_check():
    with pytest.warns(UserWarning, match="explained by few draws"):
        fit = toy(budget=2000, options={"batch_size": 1})
    assert not fit.diagnostics["reach"].ok


def test_a_refusal_under_glr_names_its_noise():
    with pytest.raises(InputError, match=r"hardly any draw.*GLR's noise"):
        toy(budget=2000, options={"estimator": "glr", "batch_size": 8})


def test_notes_a_mirrored_maximum():
    assert "Another maximum" in toy(bounds=([-3], [3]), budget=30_000).diagnostics["identifiability"].advice


def test_flags_observations_that_the_model_cannot_produce():
    with pytest.warns(UserWarning, match="misspecification"):
        fit = toy(observed=Y + 2, bounds=([0.1], [9]))
    assert not fit.diagnostics["misspecification"].ok


def test_is_repeatable_and_leaves_the_caller_as_it_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    first = toy()
    with torch.no_grad():
        again = toy()
    assert first.diagnostics.ok
    assert first.theta == again.theta != toy(seed=1).theta
    assert {"fast/score of scale", "slow/scale"} == set(first.record.traces)
    assert torch.equal(state, torch.get_rng_state())
    assert Distribution._validate_args
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": lambda theta: theta}, "LatentModel"),
        ({"bounds": ([2.0], [0.5])}, "below its upper"),
        ({"bounds": ([0, 0], [1, 1])}, "one for each"),
        ({"bounds": {"sigma": (0, 1)}}, "parameters are"),
        ({"bounds": 3}, "Give bounds"),
        ({"observed": np.ones((5, 2))}, "one output"),
        ({"observed": [1.0, np.nan]}, "(?i)missing|finite"),
        ({"budget": 100}, "at least 2000"),
        ({"context": np.ones(7)}, "each of the 100"),
        ({"context": np.ones(100)}, r"output\(x, theta, context\)"),
        ({"options": {"pivot": 2}}, "numbered 0 to 1"),
        ({"options": {"estimator": "kernel"}}, "Choose one of"),
        ({"options": {"batch_size": 5000}}, "lower batch_size"),
        ({"method": "multilevel", "options": {"estimator": "glr"}}, "never negative"),
        ({"method": "mts_paper", "options": {"start": [3.0]}}, "within the bounds"),
        ({"model": Formula(normals(2), lambda x, t: torch.stack(x, -1))}, "vector output"),
        ({"model": ScaleMixture(), "bounds": ([0] * 3, [1] * 3), "observed": [1.0]}, "cannot determine"),
    ],
)
def test_mistakes(changes, words):
    with pytest.raises(InputError, match=words):
        toy(**changes)
