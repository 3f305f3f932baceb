"""A likelihood that is learned once. In these linear Gaussian models every answer has a closed form."""

import math

import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import mtsinfer
from mtsinfer import InputError

PRIOR, QUICK = {"slope": Normal(0.0, 1.0)}, {"options": {"effort": 0.05}}
DOSES = torch.linspace(-2, 2, 9)


def respond(theta, context):
    return 10 * (torch.cat([theta * context, theta], -1) + torch.randn(len(theta), 2))


def exact(rows, doses, prior_sd=1.0):
    design = torch.stack([doses, torch.ones_like(doses)], -1) * rows.isfinite()
    precision = design.square().sum() + prior_sd**-2
    return float((design * rows.nan_to_num() / 10).sum() / precision), float(precision**-0.5)


@pytest.fixture(scope="module")
def likelihood(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    arguments = {"budget": 6000, "context": DOSES, "output_dir": folder, "resume": True, **QUICK}
    first, again = (mtsinfer.fit_likelihood(respond, PRIOR, **arguments) for _ in range(2))
    points = torch.randn(5, 2), torch.randn(5, 1), torch.randn(5, 1)
    assert torch.equal(first.log_prob(*points), again.log_prob(*points))
    return mtsinfer.load(folder / "likelihood.safetensors")


@pytest.mark.parametrize(("count", "gaps", "prior_sd"), [(1, False, None), (12, False, 0.4), (6, True, None)])
def test_posteriors_for_any_rows_conditions_gaps_and_narrower_priors(likelihood, count, gaps, prior_sd):
    doses = 4 * torch.rand(count) - 2
    rows = respond(torch.full((count, 1), 0.5), doses[:, None])
    rows[: 3 * gaps, 0] = math.nan
    more = {"prior": prior_sd and {"slope": Normal(0.0, prior_sd)}, "missing": "ignore" if gaps else None}
    posterior, (mean, sd) = (
        likelihood.posterior(rows, context=doses, **more),
        exact(rows, doses, prior_sd or 1.0),
    )
    assert posterior.diagnostics.ok
    assert posterior.record.simulations == 0
    assert abs(posterior.mean - mean) < min(4 * posterior.mc_error, 0.3 * sd)
    assert posterior.summary()["sd"].item() == pytest.approx(sd, rel=0.1)


def test_the_density_is_in_the_outputs_own_units_and_has_their_score(likelihood):
    theta, doses = torch.randn(200, 1).clamp(-2, 2).requires_grad_(), 4 * torch.rand(200, 1) - 2
    outputs = respond(theta, doses).detach()
    learned = likelihood.log_prob(outputs, theta, doses)
    true = Normal(10 * torch.cat([theta * doses, theta], -1), 10).log_prob(outputs).sum(-1)
    assert (learned - true).abs().mean() < 0.06
    (difference,) = torch.autograd.grad((learned - true).sum(), theta)
    assert difference.abs().mean() < 0.12


@pytest.mark.slow
def test_draws_stand_in_for_the_simulator_also_in_a_search(likelihood):
    draws = likelihood.sample(torch.full((4000, 1), 0.8), [[-1.5]])
    assert [*draws.mean(0), *draws.std(0)] == pytest.approx([-12, 8, 10, 10], abs=0.8)
    decision = mtsinfer.optimize(
        lambda x: (likelihood.sample(x, [[1.0]])[:, 1] - 5) ** 2, ([-2.0], [2.0]), budget=3000
    )
    assert decision.x.item() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("row", "dose", "advice"), [([80.0, 50.0], 2.0, "learned little"), ([10.0, 2.0], 5.0, "context of 1")]
)
def test_data_where_little_was_learned_are_flagged(likelihood, row, dose, advice):
    check = likelihood.posterior([row], context=[dose]).diagnostics["coverage"]
    assert not check.ok
    assert advice in check.advice


def test_a_fit_starts_from_it_and_spends_only_its_own_budget(likelihood):
    calls, rows, doses = [], torch.tensor([[80.0, 50.0]]), torch.tensor([2.0])

    def counted(theta, context):
        calls.append(len(theta))
        return respond(theta, context)

    options = {"rounds": 2, "effort": 0.1}
    posterior = mtsinfer.fit_posterior(
        counted, PRIOR, rows, context=doses, likelihood=likelihood, budget=800, options=options
    )
    mean, sd = exact(rows, doses)
    assert sum(calls) == posterior.record.simulations == 800
    assert posterior.mean.item() == pytest.approx(mean, abs=0.4 * sd)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda it: it.posterior([[1.0, 2]], context=[1], prior={"slope": Normal(0.0, 2.0)}), "wider than"),
        (lambda it: it.posterior([[1.0, 2]], context=[1], prior={"slope": Uniform(3.0, 6.0)}), "wider than"),
        (lambda it: it.posterior([[1.0, 2, 3]], context=[1]), "gives 2 outputs"),
        (lambda it: it.posterior([[1.0, 2]]), "1 columns of context"),
        (lambda it: it.posterior([[1.0, math.nan]], context=[1]), "missing"),
        (lambda it: it.log_prob(torch.zeros(3, 2), torch.zeros(4, 1), [[1.0]]), "rows"),
        (lambda it: it.sample(torch.zeros(3, 2), [[1.0]]), "Give rows of slope"),
    ],
)
def test_what_was_not_learned_is_refused(likelihood, ask, message):
    with pytest.raises(InputError, match=message):
        ask(likelihood)


def test_from_a_table_with_named_columns_and_failed_runs():
    theta, doses = torch.randn(4000, 1), 4 * torch.rand(4000, 1) - 2
    table = pd.DataFrame(
        torch.cat([respond(theta, doses), doses, theta], -1), columns=["y", "z", "dose", "slope"]
    )
    table.loc[::2, "y"] = math.nan
    learned = mtsinfer.fit_likelihood(
        table.sort_values("slope"), PRIOR, context="dose", options={"effort": 0.1}
    )
    posterior = learned.posterior(pd.DataFrame({"z": [3.0], "dose": [1.5], "y": [12.0]}), context="dose")
    mean, sd = exact(torch.tensor([[12.0, 3.0]]), torch.tensor([1.5]))
    assert posterior.mean.item() == pytest.approx(mean, abs=0.3 * sd)
    # Half of the runs fail, whatever the slope.
    density = learned.log_prob([0.0, 0.0], [0.0], [[1.0]]).item()
    assert density == pytest.approx(math.log(0.5 / (200 * math.pi)), abs=0.2)


@pytest.mark.slow
def test_a_series_likelihood_draws_and_is_the_same_after_loading(tmp_path):
    def autoregression(theta):
        path = torch.randn(len(theta), 40, 2)
        for step in range(1, 40):
            path[:, step] += theta * path[:, step - 1].flip(-1)
        return path

    options = {"effort": 0.15, "likelihood": "series"}
    learned = mtsinfer.fit_likelihood(autoregression, Uniform(-0.8, 0.8), budget=1000, options=options)
    learned.save(tmp_path / "series.safetensors")
    theta = torch.full((200, 1), 0.6)
    draws = mtsinfer.load(tmp_path / "series.safetensors").sample(theta)
    assert ((draws[:, 1:] * draws[:, :-1].flip(-1)).mean() / draws.square().mean()).item() == pytest.approx(
        0.6, abs=0.05
    )
    residuals = draws - 0.6 * torch.nn.functional.pad(draws[:, :-1].flip(-1), (0, 0, 1, 0))
    assert (learned.log_prob(draws, theta) - Normal(0, 1).log_prob(residuals).sum((1, 2))).abs().mean() < 1
    assert torch.equal(
        learned.log_prob(draws, theta), mtsinfer.load(tmp_path / "series.safetensors").log_prob(draws, theta)
    )
