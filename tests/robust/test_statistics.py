"""The statistics that stand in for the data, the choice among them, and the likelihood of their averages."""

import numpy as np
import pytest
import torch
from torch.distributions import Uniform

from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.robust.bank import Bank
from mtsinfer.neural.robust.choice import choose
from mtsinfer.neural.robust.moments import MomentLikelihood
from mtsinfer.neural.robust.view import View
from mtsinfer.neural.state import Runs
from mtsinfer.priors import as_prior

PRIOR = as_prior({"rate": Uniform(3.0, 7.0)}, None, None)


def series(values):
    return Dataset(values.double(), [f"y_{step + 1}" for step in range(values.shape[1])])


def counts(size):
    rate = PRIOR.sample(size).double()
    return Runs(rate, torch.poisson(rate))


def test_statistics_are_what_their_names_say_and_runs_get_the_gaps():
    values = torch.randn(1, 100).double().clamp(min=0)
    bank = Bank(series(values.index_fill(1, torch.tensor([7]), torch.nan)))
    seen = np.delete(values[0].numpy(), 7)
    found = dict(zip(bank.names, bank.observed[0].tolist(), strict=True))
    assert bank.names[:2] == ["the mean of y", "the share of y at 0"]
    assert found["the mean of y"] == pytest.approx(seen.mean())
    assert found["the share of y at 0"] == pytest.approx((seen == 0).mean())
    assert found["the spread of y"] == pytest.approx(seen.var())
    assert torch.equal(bank(values.index_fill(1, torch.tensor([7]), 1e6)), bank.observed)


def test_of_two_statistics_in_conflict_the_simpler_stays_and_an_idle_one_is_not_blamed():
    theta = 4 * torch.rand(3000, 1).double()
    simulated = torch.cat([theta, theta, 0 * theta, theta], 1) + 0.1 * torch.randn(3000, 4)
    choice = choose(
        theta, simulated, torch.tensor([1.0, 3.0, 0.0, 1.05]).double(), [True, False, False, False]
    )
    assert choice.kept == [0, 3]
    assert choice.unmatched == [1]


def test_the_models_own_data_are_seldom_found_unfit():
    theta = torch.rand(660, 1).double()
    noise = torch.randn(660, 51).double()
    outputs = noise[:, 1:] + theta * noise[:, :-1]
    runs = Runs(theta[60:], outputs[60:])
    views = (View.of(series(each[None]), runs) for each in outputs[:20])
    chances = [view.compare(PRIOR, view(runs)).chance for view in views]
    # At the nominal rate of 2%, three in twenty have a chance below 1%.
    assert sum(chance < 0.02 for chance in chances) < 3


def test_counts_that_scatter_too_much_keep_only_their_mean():
    runs = counts(4000)
    observed = torch.poisson(5 * torch.distributions.Gamma(3.0, 3.0).sample((300, 1))).double()
    view = View.of(Dataset(observed, ["calls"]), runs)
    choice = view.compare(PRIOR, view(runs))
    assert view.only(choice.kept).names == ["the mean of calls"]
    assert "the spread of calls" in view.only(choice.unmatched).names


@pytest.mark.parametrize("scatter", [0.5, 3.0])
def test_an_average_is_as_sure_as_the_wider_of_the_models_scatter_and_the_datas(scatter):
    theta = PRIOR.sample(20_000).double()
    runs = Runs(theta, theta + torch.randn_like(theta))
    observed = 5 + scatter * torch.randn(100, 1).double()
    model = MomentLikelihood(
        PRIOR, Dataset(observed, ["y"]), lambda each: each, runs, torch.ones(20_000).double()
    )
    grid = torch.linspace(3, 7, 2001).double()
    weights = model.log_likelihood(grid[:, None]).softmax(0)
    mean = float(weights @ grid)
    # The runs place the mean to 0.007, and their variance to 1%.
    assert mean == pytest.approx(float(observed.mean()), abs=0.04)
    sd = float(weights @ (grid - mean).square()) ** 0.5
    assert sd == pytest.approx(max(float(observed.std()), 1) / 10, rel=0.05)


@pytest.mark.parametrize("names", [list("abcdefghijklmnopqrst"), [f"summary_{each}" for each in range(20)]])
def test_many_values_that_differ_in_kind_are_their_own_statistics(names):
    assert Bank(Dataset(torch.randn(1, 20).double(), names)).names == names
