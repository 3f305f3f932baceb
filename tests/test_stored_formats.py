"""A file of each format's later versions opens whole. The first release's are tested with its program."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.numpy import load_file
from torch.distributions import Normal

import mtsinfer
from tests.data.second_release import calls

DATA = Path(__file__).parent / "data"
ANSWERS = json.loads((calls.HERE / "answers.json").read_text(encoding="utf-8"))
PRIOR = {"slope": Normal(0.0, 1.0)}
OBSERVED = [0.9, -1.1, float("nan"), 2.0]
DOSES = [1.0, -2.0, 0.5, 3.0]
# A posterior's moments are fitted to weighted draws, of which at least this many count.
EFFECTIVE_DRAWS = 1000


def respond(theta, context):
    return theta * context + torch.randn_like(theta)


def test_a_posterior():
    posterior = mtsinfer.load(DATA / "posterior_v2.safetensors")
    assert posterior.log_prob([0.5]).item() == pytest.approx(0.1666912, abs=1e-5)
    assert posterior.mc_error.item() == pytest.approx(0.0474016, abs=1e-6)
    assert posterior.record.context.tolist() == [[1.0], [-2.0], [3.0]]


def test_an_estimate():
    new, old = (mtsinfer.load(DATA / f"estimate_v{version}.safetensors") for version in (2, 1))
    assert new.summary().equals(old.summary())
    assert new.record.notes == ["Row 3 is a total."]


def test_results_keep_their_candidates():
    posterior, estimate = (
        mtsinfer.load(DATA / f"{name}.safetensors") for name in ("posterior_v4", "estimate_v3")
    )
    assert posterior.log_prob([0.5]).item() == pytest.approx(0.0861, abs=1e-4)
    for result in (posterior, estimate):
        assert [each[:2] for each in result.record.candidates] == [("columns", 1.0), ("smooth_normal", 0.0)]
    assert mtsinfer.load(DATA / "posterior_v3.safetensors").record.candidates == []


@pytest.mark.parametrize("version", [2, 3])
def test_a_calibration(version):
    calibration = mtsinfer.Calibration.load(
        DATA / f"calibration_v{version}.safetensors", PRIOR, OBSERVED, context=DOSES
    )
    theta, context = calibration.ask(500)
    # The prior's mean is 0, and the exact posterior's is 9.1 / 15 with a standard deviation of 15^(-1/2).
    assert theta.mean().item() == pytest.approx(9.1 / 15, abs=15**-0.5)
    # No run is spent on the dose whose response is missing.
    assert set(context.flatten().tolist()) == {1.0, -2.0, 3.0}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.usefixtures("no_page")
def test_a_checkpoint_is_extended(tmp_path, version):
    folder = shutil.copytree(DATA / f"neural_run_v{version}", tmp_path / "run")
    same = {"context": DOSES, "missing": "ignore", "options": {"rounds": 1, "effort": 0.1}}
    posterior = mtsinfer.fit_posterior(
        respond, PRIOR, OBSERVED, budget=200, output_dir=folder, resume=True, **same
    )
    assert posterior.record.simulations == 200
    assert not (folder / "simulations" / "round_1").exists()


def test_a_posterior_with_a_category_a_constant_and_a_constraint():
    posterior = mtsinfer.load(DATA / "posterior_v3.safetensors")
    assert posterior.log_prob([[0, 8, 0.4, 0.3], [0, 8, 0.8, 0.7]]).tolist() == pytest.approx(
        [1.1709, -math.inf], abs=1e-3
    )
    assert posterior.log_evidence == pytest.approx(-1.0455927)
    assert posterior.mode.tolist() == pytest.approx([0, 8, 0.5635, 0.4365], abs=1e-4)
    assert list(posterior.probabilities()["kind"].index) == ["a", "b"]


def test_a_posterior_on_a_circle():
    posterior = mtsinfer.load(DATA / "posterior_v5.safetensors")
    assert posterior.log_prob([3.0, -3.0, 3.0 - math.tau]).tolist() == pytest.approx(
        [0.3980, 0.2171, 0.3980], abs=2e-4
    )
    assert posterior.summary()["sd"].item() == pytest.approx(0.255, abs=0.005)
    assert posterior.record.observed.isnan().tolist() == [[False, True], [False, False]]


def test_a_likelihood_with_an_angle_and_a_timeout():
    likelihood = mtsinfer.load(DATA / "likelihood_circles_v3.safetensors")
    densities = likelihood.log_prob([[3.1, math.nan], [-3.1, -1.0]], [3.0])
    assert densities.tolist() == pytest.approx([-2.0202, -0.8507], abs=2e-4)


def moments(grid, log_density):
    weights = log_density.double().softmax(0)
    mean = weights @ grid.double()
    return mean.item(), (weights @ (grid.double() - mean) ** 2).sqrt().item()


def assert_has_moments(posterior, mean, sd):
    """Of the first parameter, within four standard errors."""
    row, error = posterior.summary().iloc[0], sd / math.sqrt(EFFECTIVE_DRAWS)
    assert row["mean"] == pytest.approx(mean, abs=4 * error)
    assert row["sd"] == pytest.approx(sd, abs=4 * error / math.sqrt(2))


@pytest.mark.parametrize(
    ("kind", "output", "density"),
    [("columns", [2, 0.1], -2.749164), ("series", torch.arange(16.0).sin(), -17.908184)],
)
def test_a_likelihood(kind, output, density):
    likelihood = mtsinfer.load(DATA / f"likelihood_{kind}_v1.safetensors")
    assert likelihood.log_prob(output, [0.3]).item() == pytest.approx(density, abs=1e-4)
    grid = torch.linspace(-0.899, 0.899, 300)  # The prior is flat from -0.9 to 0.9.
    posterior = likelihood.posterior(output)
    assert_has_moments(posterior, *moments(grid, likelihood.log_prob(output, grid)))
    assert posterior.mc_error.isfinite().all()


@pytest.mark.parametrize(
    ("kind", "outputs", "theta", "densities"),
    [("edged", [[0.35], [0.8]], [0.3], [-0.8496, 0.1764]), ("noise", [1.0], [0.3, 0.5], [-0.4706])],
)
def test_a_likelihood_with_two_widths_or_a_known_noise(kind, outputs, theta, densities):
    likelihood = mtsinfer.load(DATA / f"likelihood_{kind}_v2.safetensors")
    assert likelihood.log_prob(outputs, theta).tolist() == pytest.approx(densities, abs=2e-4)


def stored_likelihood(name):
    return mtsinfer.load(calls.HERE / f"likelihood_{name}.safetensors")


@pytest.mark.parametrize("name", calls.LIKELIHOODS)
def test_a_likelihood_keeps_its_densities_also_when_saved_again(name, tmp_path):
    _, question = calls.LIKELIHOODS[name]
    likelihood = stored_likelihood(name)
    likelihood.save(tmp_path / "again.safetensors")
    for each in (likelihood, mtsinfer.load(tmp_path / "again.safetensors")):
        assert each.log_prob(*question).tolist() == pytest.approx(ANSWERS[name], abs=1e-3)


def test_a_likelihood_draws_from_its_own_density():
    likelihood, theta, dose = stored_likelihood("with_context"), [[0.5, 1]], [[2.0]]
    outputs = torch.cartesian_prod(torch.linspace(-5, 8, 131), torch.arange(15.0))
    draws = likelihood.sample(theta * 2000, dose)
    for column, values in zip(outputs.T, draws.T, strict=True):
        mean, sd = moments(column, likelihood.log_prob(outputs, theta, dose))
        assert values.mean().item() == pytest.approx(mean, abs=4 * sd / math.sqrt(len(values)))


@pytest.mark.slow
def test_a_likelihood_with_a_context_a_category_and_failures_gives_its_posterior():
    likelihood, observed = stored_likelihood("with_context"), calls.observed_with_context()
    grid = torch.cartesian_prod(torch.linspace(-1.99, 1.99, 200), torch.arange(3.0))
    rows = zip(observed, calls.DOSES, strict=True)
    log_density = sum(likelihood.log_prob(row, grid, dose[None]) for row, dose in rows)
    assert_has_moments(likelihood.posterior(observed, context=calls.DOSES), *moments(grid[:, 0], log_density))


@pytest.mark.slow
def test_a_likelihood_of_a_driven_series_gives_its_posterior():
    likelihood, series = stored_likelihood("series"), calls.observed_series()
    grid = torch.linspace(-0.799, 0.799, 200)
    expected = moments(grid, likelihood.log_prob(series, grid, calls.DRIVES[:1]))
    assert_has_moments(likelihood.posterior(series, context=calls.DRIVES[0]), *expected)


@pytest.mark.slow
def test_a_likelihood_keeps_its_summary_and_its_constraint():
    likelihood = stored_likelihood("pooled")
    with pytest.raises(mtsinfer.InputError, match="summary"):
        likelihood.posterior(calls.observed_waits())
    # These waits come from a delay and a scale that add up to more than the constraint allows.
    long_waits = calls.waits(np.array([[1.9, 2.6]] * 3), np.random.default_rng(0))
    totals = likelihood.posterior(long_waits, summary=calls.moments).sample((1000,)).sum(1)
    assert 3.9 < totals.max() < 4


@pytest.mark.slow
def test_a_likelihood_answers_for_data_with_gaps():
    observed = calls.observed_with_context()
    observed[:3, 0] = np.nan
    posterior = stored_likelihood("with_context").posterior(observed, context=calls.DOSES, missing="ignore")
    slope, site = torch.cartesian_prod(torch.linspace(-2, 2, 401), torch.arange(3.0)).T[..., None]
    levels, counts = torch.from_numpy(observed).T
    exact = (
        Normal(slope * calls.DOSES[3:, 0] + 0.5 * site, 1.0).log_prob(levels[3:]).sum(1)
        + torch.distributions.Poisson(2 + site).log_prob(counts).sum(1)
        + len(observed) * torch.log1p(-0.5 * (slope[:, 0] > 1))
    )
    mean, sd = moments(slope[:, 0], exact)
    # N observations and n runs leave an error of about √(N / n) standard deviations; a site has 500 runs.
    assert posterior.mean[0].item() == pytest.approx(mean, abs=4 * sd * math.sqrt(len(observed) / 500))


@pytest.mark.parametrize("name", ["fit_series_with_gaps", "fit_with_noise", "nested_scale"])
def test_a_posterior_keeps_its_density(name):
    posterior, answer = mtsinfer.load(calls.HERE / name / "posterior.safetensors"), ANSWERS[name]
    assert posterior.log_prob(answer["point"]).item() == pytest.approx(answer["log_prob"], abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fit", [calls.fit_series_with_gaps, calls.fit_with_noise, calls.learn_in_a_folder])
@pytest.mark.usefixtures("no_page")
def test_a_neural_run_is_extended_and_keeps_its_runs(fit, tmp_path):
    folder = shutil.copytree(calls.HERE / fit.__name__, tmp_path / "run")
    (first_budget,) = fit.__defaults__
    fit(budget=first_budget + 150, output_dir=folder, resume=True)

    def rows(run):
        return sum(len(load_file(path)["theta"]) for path in run.glob("simulations/*/*.safetensors"))

    assert 0 < rows(folder) - rows(calls.HERE / fit.__name__) <= 150


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fit", [calls.estimate_scale, calls.nested_scale])
@pytest.mark.usefixtures("no_page")
def test_a_differentiable_run_is_extended_from_its_checkpoint(fit, tmp_path):
    folder = shutil.copytree(calls.HERE / fit.__name__, tmp_path / "run")
    before = load_file(folder / "checkpoint.safetensors")["history"]
    fit(budget=12_000, output_dir=folder, resume=True)
    after = load_file(folder / "checkpoint.safetensors")["history"]
    assert len(after) > len(before)
    assert np.array_equal(after[: len(before)], before)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("decide", calls.DECISIONS)
@pytest.mark.usefixtures("no_page")
def test_a_search_is_resumed_from_its_stored_runs(decide, tmp_path):
    folder = shutil.copytree(calls.HERE / decide.__name__, tmp_path / "run")
    stored, (cost,), rows = mtsinfer.load(folder / "decision.safetensors"), decide.__defaults__, []

    def counted(x, *theta, **level):
        rows.append(len(x))
        return cost(x, *theta, **level)

    resumed = decide(counted, output_dir=folder, resume=True)
    assert (resumed.x.tolist(), resumed.cost) == (stored.x.tolist(), stored.cost)
    assert (resumed.failures, resumed.runs) == (stored.failures, stored.runs)
    # Only the first few runs are made again, to see that the cost is the same.
    assert sum(rows) < 0.05 * stored.runs
