from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Dirichlet, Gamma, LogNormal, Normal, Uniform

from mtsinfer import InputError, fit_posterior
from mtsinfer.differentiable.search import climb
from studies.differentiable import exact
from studies.differentiable.cases import REFUSED, SOLVED, Formula, normals

TOY, LINE = SOLVED["scale noise"], np.linspace
PROBLEMS = {
    "location": (
        SOLVED["location"],
        Normal(0.0, 1.0),
        lambda g: stats.norm.logpdf(g[:, 0]),
        [LINE(-3, 4, 2001)],
    ),
    "scale": (TOY, Uniform(0.0, 1000.0), lambda g: 0 * g[:, 0], [LINE(0, 4, 2001)]),
    "two modes": (TOY, Normal(0.3, 1.0), lambda g: stats.norm.logpdf(g[:, 0], 0.3), [LINE(-4, 4, 2001)]),
    "funnel": (
        replace(SOLVED["three observations"], count=6),
        {"mean": Normal(0.0, 10.0), "sd": LogNormal(0.0, 1.0)},
        lambda g: stats.norm.logpdf(g[:, 0], 0, 10) + stats.lognorm.logpdf(g[:, 1], 1),
        [LINE(-10, 15, 200), LINE(0.05, 20, 400)],
    ),
    "correlated": (
        replace(SOLVED["normal and exponential"], count=30),
        {"shift": Uniform(-10.0, 10.0), "scale": Gamma(2.0, 0.5)},
        lambda g: stats.gamma.logpdf(g[:, 1], 2, 0, 2),
        [LINE(-3, 5, 60), LINE(0.5, 9, 60)],
    ),
}

# The moments are taken from this many draws, whose standard error is 0.002 sds.
DRAWS = 250_000
# A fit's own mc_error must stay under these shares of the sd, or it would excuse any error. They are about
# twice the largest of four seeds. Gaussians hold the location exactly, and the others only nearly.
MOST_MC_ERROR = {"location": 0.015, "scale": 0.08, "two modes": 0.2, "funnel": 0.2, "correlated": 0.2}


def fit(name, **changes):
    case, prior, *_ = PROBLEMS[name]
    return fit_posterior(
        case.model, prior, case.observations(), **{"method": "nested_mts", "budget": 100_000, **changes}
    )


def errors_in_sds(name, posterior):
    """The largest error of a mean or an sd, and the largest that the fit itself states."""
    case, _, log_prior, axes = PROBLEMS[name]
    mean, sd = exact.posterior_moments(case.expected, case.observations(), log_prior, *axes)
    draws = posterior.sample(DRAWS).double().numpy()
    errors = np.abs([draws.mean(0) - mean, draws.std(0) - sd]) / sd
    return errors.max(), (posterior.mc_error.numpy() / sd).max()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in PROBLEMS),
        ("location", {"options": {"family": "diagonal", "estimator": "glr"}}),
        ("location", {"method": "nested_sts", "options": {"batch_size": {"kind": "polynomial", "rate": 1}}}),
        ("correlated", {"options": {"family": "gaussian"}}),
        *(pytest.param(name, {"seed": 1}, marks=pytest.mark.slow) for name in PROBLEMS),
        pytest.param("funnel", {"options": {"family": "iaf"}}, marks=pytest.mark.slow),
    ],
)
def test_matches_the_exact_posterior(name, changes):
    posterior = fit(name, **changes)
    error, mc_error = errors_in_sds(name, posterior)
    assert mc_error < MOST_MC_ERROR[name]
    # mc_error is an estimate of the whole error, and no standard error of it.
    assert error < 2 * mc_error + 4 / DRAWS**0.5
    assert posterior.diagnostics.ok
    assert posterior.record.simulations <= 100_000
    assert {trace.split("/")[0] for trace in posterior.record.traces} == {"fast", "slow"}


def test_a_mirrored_mode_is_found_although_the_climb_to_it_leaps_back(monkeypatch):
    # The maxima are at ±1.03. About one seed in thirty makes this leap by itself.
    def leaping(objective, point, *arguments):
        return climb(objective, point.abs() if abs(point.abs() - 1.03) > 0.05 else point, *arguments)

    monkeypatch.setattr("mtsinfer.differentiable.start.climb", leaping)
    below = (fit("two modes", budget=30_000).sample(10_000) < 0).double().mean()
    # The likelihood is symmetric, so the prior's odds at ±1.03 hold. The fit's error is far the larger.
    assert below.item() == pytest.approx(1 / (1 + np.exp(2 * 0.3 * 1.03)), abs=MOST_MC_ERROR["two modes"] / 2)


def test_a_family_that_cannot_hold_the_posterior_is_flagged():
    model = Formula(normals(1), lambda x, t: t[0] + t[1] + x[0])
    with pytest.warns(UserWarning, match="does not match prior"):
        fit_posterior(
            model,
            Normal(torch.zeros(2), 3.0),
            torch.randn(10),
            method="nested_mts",
            budget=30_000,
            options={"family": "diagonal"},
        )


def test_a_prior_on_the_simplex():
    model = Formula(normals(1), lambda x, t: 10 * t[0] + x[0])
    draws = fit_posterior(
        model, Dirichlet(torch.ones(2)), [4.0] * 4, method="nested_mts", budget=20_000
    ).sample(20_000)
    # The first share is N(0.4, 0.05²), and the density is exact, which leaves only the draws' error.
    assert draws.mean(0).tolist() == pytest.approx([0.4, 0.6], abs=4 * 0.05 / 20_000**0.5)
    assert draws[:, 0].std() == pytest.approx(0.05, rel=4 / 40_000**0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["nested_mts_paper", "nested_sts_paper"])
def test_a_paper_method_is_flagged_wherever_it_is_far_off(method):
    """With GLR's noise about half of all seeds end far off, so these are tried until one does."""
    for seed in range(12):
        posterior = fit("location", method=method, seed=seed)
        assert posterior.record.settings["estimator"] == "glr"
        assert 80_000 < posterior.record.simulations <= 100_000
        # The check allows 0.3 sds, and measures them in the fit's own sd, which may be twice too large.
        if errors_in_sds("location", posterior)[0] > 0.6:
            assert not posterior.diagnostics["posterior_fit"].ok
            return
    pytest.fail("No seed was far off, so the check was never put to the test.")


def test_a_paper_method_passes_where_the_density_is_exact():
    posterior = fit("location", method="nested_mts_paper", options={"estimator": "conditional"})
    error, mc_error = errors_in_sds("location", posterior)
    assert error < 2 * mc_error + 4 / DRAWS**0.5 < 0.3
    assert posterior.diagnostics.ok


def test_refuses_a_support_that_moves():
    case = REFUSED["uniform scale"]
    with pytest.raises(InputError, match="boundary"):
        fit_posterior(case.model, Uniform(0.1, 10.0), case.observations(), method="nested_mts", budget=20_000)
