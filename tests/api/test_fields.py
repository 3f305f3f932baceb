"""Fits to fields, from the call to the saved file."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Uniform

import mtsinfer
from studies.errors import measure
from studies.fields import problems

QUICK = {"options": {"effort": 0.2, "rounds": 1}, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::mtsinfer.errors.CheckWarning")


@pytest.mark.slow
def test_a_wrapped_field_against_its_exact_posterior(tmp_path):
    problem = problems.wrapped(1, side=23)
    posterior = problem.fit(0, budget=3200, options={"effort": 0.45, "rounds": 3}, progress=False)
    exact = problem.reference()
    found = measure(posterior, exact)
    # At this budget a median's error is about 0.2 standard deviations.
    assert found["median_error"] < 0.6
    assert posterior.summary()["sd"].tolist() == pytest.approx(exact.std(0).tolist(), rel=0.25)
    assert posterior.diagnostics["misspecification"].ok
    assert {each.name for each in posterior.record.candidates} == {"field", "field_turned"}
    posterior.save(tmp_path / "posterior.safetensors")
    assert mtsinfer.load(tmp_path / "posterior.safetensors").record.grid.cells == 23 * 23


@pytest.mark.slow
def test_unlike_channels_are_read_as_a_series():
    memories = np.array([0.6, -0.6, 0, -0.6, 0.6, 0.6])

    def channels(gain, rng):
        path = rng.normal(size=(90, len(gain), 6))
        for step in range(1, 90):
            path[step] += np.asarray(gain).reshape(-1, 1) * memories * path[step - 1]
        return path.swapaxes(0, 1)

    observed = channels(np.array([0.8]), np.random.default_rng(0))
    posterior = mtsinfer.fit_posterior(channels, {"gain": Uniform(0, 1)}, observed, budget=1000, **QUICK)
    weights = {each.name: each.weight for each in posterior.record.candidates}
    assert weights["series"] > weights["field"]
    assert posterior.record.grid is None


def land_use(share, contrast, wetness, rng):
    """Independent cells with one of three labels, and a value that depends on the label and the context."""
    shape = len(share), 8, 9
    labels = np.where(rng.random(shape) < share[:, None, None], 4, rng.choice([1, 9], shape))
    values = rng.normal(wetness[:, None, None] + contrast[:, None, None] * (labels == 4))
    return np.stack([labels, values], -1)


@pytest.mark.slow
def test_several_fields_with_channels_conditions_and_gaps():
    wetness = np.array([-1.0, 2.0])
    observed = land_use(np.full(2, 0.4), np.ones(2), wetness, np.random.default_rng(0))
    observed[0, 2:5, 3:7] = observed[1, 0, :, 1] = np.nan
    posterior = mtsinfer.fit_posterior(
        land_use,
        {"share": Uniform(0.1, 0.9), "contrast": Uniform(0, 2)},
        observed,
        context={"wetness": wetness},
        missing="ignore",
        budget=1600,
        options={"effort": 0.4, "rounds": 1, "likelihood": "field"},
        progress=False,
    )
    labels = observed[..., 0][~np.isnan(observed[..., 0])]
    values = (observed[..., 1] - wetness[:, None, None])[observed[..., 0] == 4]
    exact = (
        stats.beta(1 + (labels == 4).sum(), 1 + (labels != 4).sum()),
        stats.norm(np.nanmean(values), np.isfinite(values).sum() ** -0.5),
    )
    for (_, row), law in zip(posterior.summary().iterrows(), exact, strict=True):
        assert row["mean"] == pytest.approx(law.mean(), abs=0.6 * law.std())
        assert row["sd"] == pytest.approx(law.std(), rel=0.25)


@pytest.mark.slow
def test_a_learned_likelihood_of_fields(tmp_path):
    problem = problems.wrapped(2, side=10)
    options = {"effort": 0.2, "likelihood": "field"}
    learned = mtsinfer.fit_likelihood(
        problem.simulator, problem.prior, budget=2000, options=options, progress=False
    )
    learned.save(tmp_path / "likelihood.safetensors")
    loaded = mtsinfer.load(tmp_path / "likelihood.safetensors")
    theta = torch.tensor([[1.0, 2.0, 0.4]]).expand(50, -1)
    drawn = loaded.sample(theta)
    assert torch.equal(loaded.log_prob(drawn, theta), learned.log_prob(drawn, theta))
    # The variance is sd² + nugget². Its mean over 50 fields has a standard error of about 0.07.
    assert float(drawn.square().mean()) == pytest.approx(1.16, abs=0.3)
    assert measure(loaded.posterior(problem.observed), problem.reference())["median_error"] < 0.6


def test_the_option_needs_a_field():
    with pytest.raises(mtsinfer.InputError, match=r"shape \(H, W\)"):
        mtsinfer.fit_posterior(
            lambda theta: theta + torch.randn(len(theta), 30),
            Uniform(0, 1),
            torch.zeros(30),
            options={"likelihood": "field"},
            progress=False,
        )


@pytest.mark.slow
def test_the_page_on_fields(hurry):
    hurry(1600, effort=0.4, rounds=2)
    names = {}
    page = (Path(__file__).parents[2] / "docs/fields.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["posterior"].record.grid == (24, 24, 1)
    assert names["posterior"].record.observed.isnan().sum() == 40


@pytest.mark.parametrize(("version", "expected"), [(3, [-33.4603, -36.0061]), (4, [-27.3226, -40.1946])])
def test_a_stored_likelihood_of_fields_keeps_its_densities(version, expected, tmp_path):
    likelihood = mtsinfer.load(Path(__file__).parents[1] / f"data/likelihood_field_v{version}.safetensors")
    likelihood.save(tmp_path / "again.safetensors")
    for each in (likelihood, mtsinfer.load(tmp_path / "again.safetensors")):
        densities = each.log_prob(torch.arange(25.0).sin().view(1, 5, 5), [[1, 2, 0.4], [2, 1, 0.8]])
        assert densities.tolist() == pytest.approx(expected, abs=1e-3)
