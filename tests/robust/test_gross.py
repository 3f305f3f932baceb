"""Gross values are found among runs whose parameters are only roughly right, and sound ones are left."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mtsinfer.data.dataset import Dataset, Grid
from mtsinfer.events import Events
from mtsinfer.neural.robust.gross import gross_values
from mtsinfer.neural.robust.scores import NormalScores
from mtsinfer.neural.robust.sifting import sift, without
from mtsinfer.neural.state import Runs


def as_runs(outputs, context=None):
    return Runs(outputs[:, :0].double(), outputs.double(), context)


def as_data(values, **rest):
    return Dataset(values.double(), [f"y_{index + 1}" for index in range(values.shape[1])], **rest)


def places(marks):
    return marks.flatten().nonzero()[:, 0].tolist()


def test_spikes_within_the_range_of_a_walk_are_found_and_their_neighbours_stay():
    def walks(count):
        return 30 * torch.randn(count, 1) + (0.5 + torch.rand(count, 1)) * torch.randn(count, 80).cumsum(1)

    observed = torch.randn(1, 80).cumsum(1)
    observed[0, [0, 30, 31, 60]] += torch.tensor([15.0, 15, -15, -12])
    observed[0, 45] = torch.nan
    assert places(gross_values(as_data(observed), as_runs(walks(1500)), False)) == [0, 30, 31, 60]


def test_a_typing_error_that_a_wide_prior_reaches_is_only_suspected():
    runs = as_runs(300 * torch.randn(1000, 1))
    observed = 50 + 5 * torch.randn(100, 1)
    observed[[3, 70]] *= 10
    assert places(gross_values(as_data(observed), runs, suspicious=True)) == [3, 70]
    assert places(gross_values(as_data(observed), runs, suspicious=False)) == []


def test_the_models_own_heavy_tail_and_rare_counts_are_not_gross():
    def rows(count):
        return torch.stack([torch.distributions.StudentT(3.0).sample((count,)), torch.rand(count) < 0.03], 1)

    assert places(gross_values(as_data(rows(300)), as_runs(rows(3000)), False)) == []


@pytest.mark.slow
def test_a_value_is_judged_at_its_own_context():
    def rows(count):
        dose = 10 * torch.rand(count, 1).double()
        return 5 * dose + torch.randn(count, 1), dose

    observed, dose = rows(60)
    lowest = int(dose.argmin())
    observed[lowest] = 25
    assert places(gross_values(as_data(observed, context=dose), as_runs(*rows(2000)), False)) == [lowest]


@pytest.mark.slow
def test_a_cell_of_a_field_is_held_against_those_above_and_below():
    def fields(count):
        return (10 * torch.randn(count, 1, 12) + torch.randn(count, 12, 12)).flatten(1)

    observed = fields(1)
    observed[0, 53] -= 15 * observed[0, 53].sign()
    data = as_data(observed, channels=12, grid=Grid(12, 12, 1))
    assert places(gross_values(data, as_runs(fields(1000)), False)) == [53]


def test_data_that_are_all_beyond_the_model_are_not_a_few_gross_values():
    assert places(gross_values(as_data(100 + torch.randn(1, 6)), as_runs(torch.randn(500, 6)), False)) == []


def test_a_log_loses_the_whole_event():
    rng = np.random.default_rng(0)

    def log():
        came = np.sort(rng.uniform(0, 100, rng.poisson(40)))
        return np.c_[came, came + rng.exponential(1, len(came))]

    tables = [log(), log()]
    tables[1][5, 1] += 60
    observed = Events.of(tables, 2, ["came", "left"])
    simulated = Events.of([log() for _ in range(200)], 2)
    runs = Runs(torch.zeros(200, 0), simulated.counts[:, None].double(), events=simulated)
    sifted = sift(as_data(observed.counts[:, None], events=observed), runs, False)
    assert sifted.names == ["event 6 (came = {:.6g}, left = {:.6g}) in observation 2".format(*tables[1][5])]
    assert np.array_equal(sifted.data.events.tables()[1], np.delete(tables[1], 5, 0))
    assert sifted.data.values[:, 0].tolist() == [len(tables[0]), len(tables[1]) - 1]


def test_an_emptied_row_goes_with_its_context_and_a_timeout_stays():
    values = torch.tensor([[1.0, 2], [70, 80], [3, 90], [4, 9]])
    data = as_data(values, context=torch.arange(4.0)[:, None], stand_ins=torch.tensor([9.0, 9]))
    sifted = without(data, values > 8)
    assert sifted.data.values.nan_to_num(-1).tolist() == [[1, 2], [3, -1], [4, 9]]
    assert sifted.data.context[:, 0].tolist() == [0, 2, 3]
    assert sifted.names[-1] == "y_2 = 90 in observation 3"


def test_scores_of_a_skewed_law_are_its_normal_ones():
    scale = NormalScores.fit(torch.randn(40_000, 1).double().exp())
    knots = torch.tensor([[-1.5], [0.0], [2.0]]).double()
    # The quantile at 2 has a standard error of 0.014.
    assert scale(knots.exp()).numpy() == pytest.approx(knots.numpy(), abs=0.06)


@given(arrays(float, (30, 1), elements=st.integers(-3, 3) | st.floats(-1e6, 1e6, width=32)))
def test_scores_are_finite_and_keep_the_order(values):
    values = torch.from_numpy(values)
    scores = NormalScores.fit(values)(torch.cat([values, 3 * values - 1]).sort(0).values)
    assert scores.isfinite().all()
    assert (scores.diff(dim=0) >= -1e-9).all()
