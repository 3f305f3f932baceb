"""Each check of a neural fit fails where its part of a sound fit is spoilt."""

import copy
import math
import re

import pytest
import torch
from torch.distributions import Normal

import mtsinfer
from mtsinfer.flows.mixture import Mixture
from mtsinfer.neural import rounds
from mtsinfer.neural.checks.uncertainty import doubtful_draws
from mtsinfer.neural.conclusion import conclude
from mtsinfer.neural.pool import Entry
from mtsinfer.results.record import Standing
from studies.benchmark import tasks
from studies.benchmark.c2st import c2st


def with_last_round(*arguments, **keywords):
    kept = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "conclude", lambda fit, settings: kept.append(fit) or conclude(fit, settings))
        return mtsinfer.fit_posterior(*arguments, **keywords), kept[0]


@pytest.fixture(scope="module")
def sound():
    options = {"rounds": 2, "effort": 0.2, "likelihood": "columns"}
    return with_last_round(
        mtsinfer.simulators.GaussianLocation(), Normal(0, 1), [0.4, 1.3, 0.9], budget=2000, options=options
    )[1]


@pytest.fixture
def fit(sound):
    twin = copy.copy(sound)
    twin.state = copy.deepcopy(sound.state)
    twin.replicas = copy.deepcopy(sound.replicas)
    network = copy.deepcopy(sound.network)
    twin.entries = {"columns": Entry(network, network, None)}
    return twin


def failed(fit):
    return {name for name, check in conclude(fit, {}).diagnostics.items() if not check.ok}


def baseline(likelihood):
    return likelihood.flow._transform.baseline


def test_the_sound_fit_passes_with_an_error_near_the_sampling_one(fit):
    assert failed(fit) == set()
    # In posterior sds, n runs locate 3 observations to √(3 / n).
    assert 0.5 < float(conclude(fit, {}).mc_error) / 0.5 / (3 / 2000) ** 0.5 < 4
    assert doubtful_draws(fit, 10) is None


def test_a_likelihood_that_is_too_wide(fit):
    baseline(fit.network).spread *= 2
    assert "likelihood_fit" in failed(fit)


def test_a_posterior_beside_its_target(fit):
    fit.posterior.shift += 1.0
    assert "posterior_fit" in failed(fit)


def test_replicas_that_disagree_on_the_mean(fit):
    for replica in fit.replicas:
        baseline(replica).coefficients[:, 0] += 0.3
    assert failed(fit) == {"convergence"}


def test_replicas_that_disagree_on_the_spread(fit):
    for replica in fit.replicas:
        baseline(replica).spread /= 3
    assert "spread" in failed(fit)


def test_a_far_lump_of_mass_is_in_doubt_and_is_where_to_simulate(fit):
    lump = torch.tensor([0.98, 0.02]).double().log(), torch.tensor([[0.0], [12.0]]).double()
    fit.posterior.rebase(Mixture(*lump, torch.ones(2, 1, 1).double()))
    assert "spread" in failed(fit)
    assert doubtful_draws(fit, 10).min() > 2


@pytest.mark.usefixtures("no_page")
def test_runs_for_unsupported_mass_come_out_of_the_budget_and_the_run_resumes(monkeypatch, tmp_path):
    seen = []

    def run():
        def simulator(theta):
            seen.append(theta.clone())
            return theta + torch.randn_like(theta)

        quick = {
            "budget": 500,
            "options": {"rounds": 2, "effort": 0.1},
            "output_dir": tmp_path,
            "resume": True,
        }
        return mtsinfer.fit_posterior(simulator, Normal(0, 1), [0.5], **quick)

    monkeypatch.setattr(rounds, "doubtful_draws", lambda fit, count: torch.full((count, 1), 3.0).double())
    assert torch.equal(run().mean, run().mean)
    assert (len(torch.cat(seen)), int((torch.cat(seen) == 3).sum())) == (500, 25)


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
def test_two_moons_has_the_reference_posterior_and_a_likelihood_that_draws_like_the_simulator():
    task, theta = tasks.TASKS["two_moons"], tasks.reference("two_moons", 1)
    posterior, last = with_last_round(task.simulator, task.prior, tasks.observation("two_moons", 1))
    assert c2st(theta, posterior.sample((10_000,)), folds=2) <= 0.525
    simulated = torch.cat([theta[:5000], task.simulator(theta[:5000])], -1)
    drawn = torch.cat([theta[5000:], last.network.sample(theta[5000:].double())], -1)
    assert c2st(simulated, drawn, folds=2) <= 0.56


def test_members_that_disagree_raise_the_error_though_their_copies_agree(fit):
    before = float(conclude(fit, {}).mc_error)
    sides = [copy.deepcopy(fit.network) for _ in range(2)]
    for side, shift in zip(sides, (0.3, -0.3), strict=True):
        baseline(side).coefficients[:, 0] += shift
    fit.entries = {f"columns_{index}": Entry(side, side, None) for index, side in enumerate(sides)}
    fit.standings = [Standing(name, 0.5) for name in fit.entries]
    fit.replicas = sides[:1] * 3
    fit.densest = None
    assert float(conclude(fit, {}).mc_error) > 4 * before
    assert "convergence" in failed(fit)


def test_a_network_that_was_still_moving_raises_the_error(fit):
    earlier = copy.deepcopy(fit.network)
    baseline(earlier).coefficients[:, 0] += 0.5
    fit.entries = {"columns": fit.entries["columns"]._replace(earlier=earlier)}
    assert failed(fit) == {"convergence"}


def test_each_mode_has_a_mass_with_an_error():
    def simulate(theta):
        return theta.square() + 0.1 * torch.randn_like(theta)

    posterior = mtsinfer.fit_posterior(
        simulate, Normal(0.3, 1), [1.0], budget=1500, options={"rounds": 3, "effort": 0.2}
    )
    check = posterior.diagnostics["modes"]
    heavier, error = map(
        float, re.search(r"2 separate modes, with the masses (\S+) ± (\S+),", check.advice).groups()
    )
    # The modes at ±1 have the prior's odds of exp(0.6). The masses are rounded to two digits.
    assert heavier == pytest.approx(1 / (1 + math.exp(-0.6)), abs=3 * error + 0.005)
    assert check.verdict == "pass"
