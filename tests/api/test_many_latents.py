"""Whole fits along a combination of latents, against exact answers."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

from mtsinfer import InputError, fit_mle, fit_posterior
from mtsinfer.simulators import TaskTimes
from studies.differentiable import exact
from studies.differentiable.cases import SOLVED, Case, Formula, Opaque, normals

CASE = SOLVED["twenty tasks"]


def test_the_convolution_has_the_moments_of_a_sum_of_lognormals():
    y, task = np.linspace(0, 400, 4001), stats.lognorm(0.8, scale=np.exp(0.2))
    masses = np.exp(exact.task_times(y, np.array([0.2, 0.8]))) * y[1]
    mean = masses @ y
    moments = [masses.sum(), mean, masses @ (y - mean) ** 2]
    np.testing.assert_allclose(moments, [1, 20 * task.mean(), 20 * task.var()], rtol=1e-4)


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"budget": 30_000}, 0.1),
        pytest.param({}, 0.03, marks=pytest.mark.slow),
        pytest.param({"options": {"estimator": "glr"}}, 0.1, marks=pytest.mark.slow),
    ],
)
def test_twenty_tasks_end_at_the_exact_maximum(settings, most):
    y = CASE.observations(1)
    fit = fit_mle(CASE.model, y, CASE.bounds, seed=1, **settings)
    best, stderr = exact.estimate(exact.task_times, y, np.array(CASE.truth), np.full(2, 0.04))
    assert fit.record.settings["pivot"] == "combined"
    assert fit.diagnostics.ok
    assert (np.abs(fit.theta.numpy() - best) < most * stderr).all()
    np.testing.assert_allclose(fit.stderr.numpy(), stderr, rtol=0.05)


@pytest.mark.parametrize("latent", [normals(5), lambda t: Opaque(*[Normal(0.0, 1.0)] * 5)])
def test_a_regression_on_a_context_ends_at_least_squares(latent):
    model, doses = Formula(latent, lambda x, t, c: t[0] * c[..., 0] + sum(x)), np.linspace(1, 3, 40)
    case = Case(model, (2.0,), ([-10], [10]), "", count=40, context=torch.tensor(doses)[:, None])
    y = case.observations()
    fit = fit_mle(model, y, case.bounds, budget=10_000, context=case.context)
    assert fit.record.settings["pivot"] == "combined"
    assert fit.theta.item() == pytest.approx(
        doses @ y / (doses @ doses), abs=0.05 * np.sqrt(5 / (doses @ doses))
    )


@pytest.mark.slow
def test_a_posterior_keeps_both_signs_of_a_scale():
    model = Formula(normals(6), lambda x, t: t[0] * x[0] + sum(x[1:]))
    y = np.sqrt(5 + 2.0**2) * stats.norm.ppf((np.arange(100) + 0.5) / 100)
    fit = fit_posterior(model, Uniform(-5.0, 5.0), y, method="nested_mts", budget=400_000)
    mean, sd = exact.posterior_moments(
        lambda y, t: stats.norm.logpdf(y, 0, np.sqrt(5 + t[0] ** 2)),
        y,
        lambda grid: np.zeros(len(grid)),
        np.linspace(-5, 5, 2001),
    )
    assert fit.record.settings["pivot"] == "combined"
    found = fit.summary()[["mean", "sd"]].to_numpy()[0]
    assert (np.abs(found - np.append(mean, sd)) < 0.15 * sd).all()


def test_the_number_of_tasks_is_checked():
    with pytest.raises(InputError, match="tasks"):
        TaskTimes(0)
