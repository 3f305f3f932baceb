"""Simulators without noise, idle outputs and time limits."""

import math

import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer import InputError
from mtsinfer.data.measurement import KINDS, Measurement
from mtsinfer.neural import pacing
from mtsinfer.neural.coding.screening import idle_outputs
from mtsinfer.neural.state import Runs

TIMES = torch.linspace(0, 2, 12).double()
LAWS = {
    "normal": lambda mean, size: stats.norm(mean, size),
    "student": lambda mean, size: stats.t(4, mean, size),
    "lognormal": lambda mean, size: stats.lognorm(size, scale=mean),
    "poisson": lambda mean, size: stats.poisson(mean),
    "negative_binomial": lambda mean, size: stats.nbinom(size**-2, 1 / (1 + mean * size**2)),
}


def log_density(law, values):
    return torch.as_tensor((law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(values))


def decay(theta):
    return 50 * (-theta * TIMES).exp()


@pytest.mark.parametrize("kind", KINDS)
def test_each_noise_has_scipys_density_and_draws_from_it(kind):
    noise, law = Measurement(kind, int(kind != "poisson")), LAWS[kind](20.0, 0.3)
    means, theta = torch.full((5000, 1), 20.0).double(), torch.full((5000, 1), 0.3).double()
    draws = noise.measured(means, theta)
    assert torch.allclose(
        noise.log_prob(draws, noise.link(means), 0.0, theta), log_density(law, draws), atol=1e-4
    )
    for level in law.ppf([0.1, 0.5, 0.9]):
        assert (draws <= level).double().mean().item() == pytest.approx(
            law.cdf(level), abs=4 * 0.5 / 5000**0.5
        )


@pytest.mark.parametrize("kind", ["normal", "negative_binomial"])
def test_a_curve_without_noise_by_quadrature(kind):
    observed = torch.tensor(LAWS[kind](decay(0.7).numpy(), 0.3).rvs(random_state=1)).double()
    observed[3] = math.nan
    prior, options = {"rate": Uniform(0.0, 3.0), "noise": Uniform(0.05, 1.0)}, {"rounds": 5, "effort": 0.3}
    posterior = mtsinfer.fit_posterior(
        decay, prior, observed, noise=kind, missing="ignore", budget=400, options=options
    )
    grid = torch.cartesian_prod(torch.linspace(0.3, 1.3, 1000), torch.linspace(0.05, 1, 60)).double()
    heights = log_density(LAWS[kind](decay(grid[:, :1]), grid[:, 1:]), observed).nansum(-1)
    mean = heights.softmax(0) @ grid
    sd = (heights.softmax(0) @ (grid - mean).square()).sqrt()
    assert (posterior.names, posterior.diagnostics.ok) == (["rate", "noise"], True)
    assert ((posterior.mean - mean) / sd).abs().max() < 0.15
    assert list(posterior.summary()["sd"]) == pytest.approx(sd.tolist(), rel=0.15)
    assert posterior.log_evidence == pytest.approx(
        float(heights.logsumexp(0)) - math.log(3 * len(grid)), abs=0.25
    )
    assert (posterior.predictive(decay, 200)[:, 0] != 50).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"noise": "gauss"}, "Choose one of: normal"),
        ({"noise": "poisson"}, "is for counts, and the data hold -0.5"),
        ({"noise": "lognormal"}, "positive data"),
        ({"noise": "normal", "method": "neural_paper"}, 'needs method="neural"'),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        mtsinfer.fit_posterior(decay, Uniform(0.0, 3.0), [-0.5] * 12, **arguments)


@pytest.mark.parametrize("seconds_a_run", [0.01, 2.0, 60.0])
def test_rounds_fill_a_time_limit_without_passing_it(monkeypatch, seconds_a_run):
    now = [0.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: now[0])
    limit = 500 * seconds_a_run + 100
    pace = pacing.Pace(limit)
    for stage in pace.stages(0, 100, 10**6):
        count = stage.simulations + (stage.checks or 0)
        pace.runs, pace.simulating = pace.runs + count, pace.simulating + count * seconds_a_run
        now[0] += count * seconds_a_run + (0.5 + 0.02 * pace.runs**0.5) * (1 if stage.checks is None else 8)
    assert stage.checks is not None
    assert 0.75 * limit < now[0] < limit


@pytest.mark.usefixtures("no_page")
def test_a_time_limit_that_is_over_at_once_still_gives_a_posterior(tmp_path):
    def fit(**limit):
        same = {"options": {"effort": 0.1}, "output_dir": tmp_path, "resume": True}
        return mtsinfer.fit_posterior(
            lambda theta: theta + torch.randn_like(theta), Normal(0, 1), [1.0], **same, **limit
        )

    posterior = fit(time_limit=0.01)
    assert posterior.record.simulations == 100
    assert posterior.mean.item() == pytest.approx(0.5, abs=0.3)
    assert fit(budget=200).record.simulations == 200


def test_only_outputs_that_say_nothing_are_idle():
    theta, outputs = torch.rand(3000, 2).double(), torch.randn(3000, 40).double()
    outputs[:, 0] += 2 * theta[:, 0] + outputs[:, 30]
    outputs[:, 5] *= 0.2 + theta[:, 1]
    correlation = 2 * theta[:, 0] - 1
    outputs[:, 10] = correlation * outputs[:, 20] + (1 - correlation**2).sqrt() * outputs[:, 10]
    useful = (~idle_outputs(Runs(theta, outputs))).nonzero()[:, 0].tolist()
    assert {0, 5, 10, 20, 30} <= set(useful)
    assert len(useful) <= 8


def test_many_faint_effects_are_kept():
    theta = torch.randn(3000, 1).double()
    outputs = 0.04 * theta + torch.randn(3000, 100)
    outputs[:, 0] += theta[:, 0]
    assert not idle_outputs(Runs(theta, outputs)).any()


def test_chance_does_not_keep_a_crowd_of_correlated_idle_outputs():
    """One that is kept by accident would bring all the others with it."""
    for _ in range(30):
        theta = torch.randn(300, 5).double()
        crowd = torch.randn(300, 90) + torch.randn(300, 1)
        outputs = torch.cat([theta + 0.5 * torch.randn_like(theta), crowd], -1)
        assert (~idle_outputs(Runs(theta, outputs))).nonzero()[:, 0].tolist() == [0, 1, 2, 3, 4]
