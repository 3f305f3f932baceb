"""The simpler models that stand beside the network: roots for counts, the plain likelihood, and the tilt."""

import pytest
import torch
from mtsinfer.neural.correction import Correction
from mtsinfer.neural.tilting import Tilt, _share
from scipy import stats
from torch.distributions import Poisson, Uniform

from mtsinfer import fit_posterior
from mtsinfer.flows.maf import MixtureFlow, Shape
from mtsinfer.neural.coding.outputs import OutputCoding
from studies.benchmark import tasks
from studies.errors import measure


def coded(theta, counts):
    return OutputCoding.fit(theta, counts, torch.ones(len(theta)).double(), counts[:1], True)[0]


def test_a_poisson_count_gets_even_noise_however_the_runs_are_spread():
    theta = torch.cat([0.1 * torch.randn(1400, 1), 2 * torch.rand(600, 1) - 1])[torch.randperm(2000)].double()
    coding = coded(theta, Poisson((5 + 3 * theta) ** 2).sample())
    low, high = (coding(Poisson(rate).sample((4000, 1)).double())[..., 0].std() for rate in (9.0, 25.0))
    assert float(low / high) == pytest.approx(1, abs=0.1)
    every = torch.arange(60.0).double()[:, None]
    assert torch.equal(coding.decode(coding(every)[..., 0]), every)
    torch.testing.assert_close(coding(every)[1:, 0, 1], coding(every)[:-1, 0, 2])


def test_a_count_with_many_zeros_keeps_its_ranks():
    theta = torch.randn(2000, 1).double()
    counts = Poisson(30 + theta).sample() * (torch.rand(2000, 1) < 0.5)
    upper_end = coded(theta, counts)(torch.zeros(1, 1).double())[0, 0, 2]
    assert float(upper_end) == pytest.approx(stats.norm.ppf((counts == 0).double().mean()), abs=0.01)


def test_an_untrained_plain_flow_is_its_regression():
    """An intercept of two standard errors stays, and a single Gaussian starts on the regression's line."""
    theta, noise = torch.randn(2500, 1), torch.randn(2500, 1)
    scores = theta + 0.04 + (noise - noise.mean()) / noise.std()
    coded = torch.cat([scores[..., None].expand(-1, -1, 3), torch.ones(2500, 1, 1)], -1)
    flow = MixtureFlow(Shape(1, 1, plain=True))
    flow.start(theta, coded, torch.tensor([False]))
    spread, mean = torch.std_mean(flow.to_noise(coded, theta).detach())
    assert (float(mean), float(spread)) == pytest.approx((0, 1), abs=0.01)


def test_a_tilt_finds_a_skewed_likelihood():
    """Counts with the log rates θ have the log likelihood θ · y − Σ exp θ."""
    theta, observed = 1 + 0.5 * torch.randn(2500, 3).double(), torch.tensor([[2.0, 3.0, 5.0]]).double()
    tilt = Tilt.fit(theta, Poisson(theta.exp()).sample())
    exact = theta @ observed[0] - theta.exp().sum(1)
    errors, weights = tilt.log_ratios(theta, observed)[:, 0] - exact, exact.softmax(0)
    # Nine slopes from 2,500 runs are off by about 0.06 nats over the posterior.
    assert (weights @ (errors - weights @ errors).square()).sqrt() < 0.15


def test_the_share_goes_to_the_table_that_is_right():
    theta = torch.randn(400, 2).double()
    outputs = theta + torch.randn_like(theta)
    right, wrong = (-torch.cdist(theta, outputs + shift).square() / 2 for shift in (0, torch.randn(400, 2)))
    assert (_share([(right, wrong)]), _share([(right, right * torch.nan)])) == (0, 0)
    assert _share([(wrong, right)]) >= 0.8


def test_a_correction_raises_the_likelihood_only_so_far():
    corrected = Correction("", [lambda theta: theta], share=0.5).applied_to(torch.zeros_like)
    assert corrected(torch.tensor([-100.0, 2.0, 100.0])).tolist() == [-50, 1, 1.5]


@pytest.mark.slow
@pytest.mark.parametrize(("shared", "kind"), [(0.0, "plain"), (2.0, "columns")])
def test_only_independent_outputs_get_the_plain_likelihood(shared, kind):
    times = torch.linspace(0, 1, 8)

    def simulate(theta):
        return (4 * theta * times).sin() + 0.2 * (
            torch.randn(len(theta), 8) + shared * torch.randn_like(theta)
        )

    observed, grid = simulate(torch.ones(1, 1)), torch.linspace(0, 2, 2000)[:, None]
    posterior = fit_posterior(simulate, Uniform(0.0, 2.0), observed, budget=1000, options={"rounds": 3})
    noise = stats.multivariate_normal(cov=0.04 * (torch.eye(8) + shared**2))
    weights = torch.tensor(noise.logpdf(observed - (4 * grid * times).sin())).softmax(0)
    found = measure(posterior, grid[torch.multinomial(weights, 20_000, True)])
    assert posterior.record.settings["likelihood"] == kind
    # The network is the less precise of the two at this budget, and must say so.
    assert found["median_error"] < 0.3 if kind == "plain" else max(found["in_mc_errors"]) < 3
    assert found["spread_factor"] < 1.2


@pytest.mark.slow
def test_sums_of_events_have_the_reference_posterior(reference_data):
    """The network alone leaves a median 0.4 standard deviations off."""
    task, observed = tasks.TASKS["bernoulli_glm"], tasks.observation("bernoulli_glm", 1)
    posterior = fit_posterior(task.simulator, task.prior, observed, budget=10_000)
    found = measure(posterior, tasks.reference("bernoulli_glm", 1))
    assert found["median_error"] < 0.2
    assert found["spread_factor"] < 1.1
