"""Tables of a fixed length whose columns are clocks or running totals."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Uniform

import mtsinfer
from mtsinfer.data.dataset import Dataset
from mtsinfer.neural.likelihoods.table import TableLikelihood
from mtsinfer.neural.state import Runs
from mtsinfer.priors import as_prior


def as_runs(tables):
    return Runs(torch.rand(len(tables), 1).double(), tables.flatten(1).double())


def test_it_suits_only_a_whole_table_with_a_random_column_that_never_falls():
    waits = torch.rand(50, 20, 2)
    clocked = torch.stack([waits[..., 0].cumsum(1), waits[..., 1]], -1)
    numbered = torch.stack([torch.arange(20.0).expand(50, -1), waits[..., 1]], -1)
    gappy = clocked.clone()
    gappy[0, 3, 1] = torch.nan
    for tables, suits in ((clocked, True), (waits, False), (numbered, False), (gappy, False)):
        data = Dataset(as_runs(tables).outputs[:1], [], channels=2)
        assert TableLikelihood.suits(data, as_runs(tables[1:])) == suits


def test_the_data_get_the_density_that_a_run_gets_although_other_runs_failed():
    runs = as_runs(torch.rand(200, 20).cumsum(1))
    runs.outputs[1::7] = torch.nan
    data = Dataset(runs.outputs[2:3], [])
    network = TableLikelihood.of(as_prior(Uniform(0, 1)), data, runs, torch.ones(200).double())
    theta = runs.theta[:3]
    of_runs = network.log_probs(runs[[0, 2]], theta.expand(2, -1, -1))
    assert torch.allclose(network.log_likelihood(theta), of_runs[1], atol=1e-3)
    assert not torch.allclose(of_runs[0], of_runs[1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtsinfer.errors.CheckWarning")
def test_the_clock_times_of_a_fixed_number_of_customers():
    def desk(service, rng):
        came = rng.exponential(1.4, (len(service), 30)).cumsum(1)
        work = rng.exponential(1 / np.asarray(service).reshape(-1, 1), came.shape)
        done = work.cumsum(1)
        return np.stack([came, done + np.maximum.accumulate(came - done + work, 1)], -1)

    observed = desk(np.ones(1), np.random.default_rng(0))
    came, left = observed[0].T
    exact = stats.gamma(31, scale=1 / (left - np.maximum(came, np.r_[0, left[:-1]])).sum())
    options = {"effort": 0.5, "rounds": 2}
    posterior = mtsinfer.fit_posterior(
        desk, {"service": Uniform(0.3, 3)}, observed, budget=2000, options=options, progress=False
    )
    assert posterior.record.candidates[0].name == "table"
    row = posterior.summary().iloc[0]
    assert row["mc_error"] < 0.25 * exact.std()
    assert row["mean"] == pytest.approx(exact.mean(), abs=4 * row["mc_error"])
    assert row["sd"] == pytest.approx(exact.std(), rel=0.2)
