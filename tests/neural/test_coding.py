import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Poisson

from mtsinfer.neural.coding.cells import Cells, lattice_step
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.coding.scaling import Scaling, output_scaling, parameter_scaling
from mtsinfer.neural.training.epochs import Epochs


def fit(theta, outputs, observed=None):
    observed = outputs[1:2] if observed is None else observed
    return OutputCoding.fit(theta, outputs, torch.ones(len(theta)).double(), observed, adaptive=True)


@given(st.floats(-6, 6), st.floats(-1e9, 1e9))
def test_scaling_ignores_units_and_offsets(decades, offset):
    rows = torch.randn(200, 1).double()
    moved = 10**decades * (rows + offset)
    assert torch.allclose(Scaling.fit(moved)(moved), Scaling.fit(rows)(rows), atol=1e-5)


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=30))
def test_scaling_is_monotone_and_bounded(values):
    rows = torch.tensor(sorted(values), dtype=torch.float64)[:, None]
    scaled = output_scaling(rows, (rows > 0).all(0), torch.zeros_like(rows))(rows)[:, 0]
    assert (scaled.diff() >= 0).all()
    assert scaled.abs().max() < 100


@pytest.mark.parametrize("knee", [0.0, 0.3, 1e15])
def test_scaling_inverts_and_knows_its_slope(knee):
    rows = (2 * torch.randn(200, 1).double()).exp()
    scaling = Scaling.fit(rows, rows.new_tensor([knee]))
    (slopes,) = torch.autograd.grad(scaling(rows.requires_grad_()).sum(), rows)
    assert torch.allclose(scaling.log_slope(rows), slopes.log())
    assert torch.allclose(scaling.inverse(scaling(rows)), rows)


def test_logs_are_taken_where_they_straighten_the_law():
    theta, noise = 1 + torch.rand(2000, 2).double(), 0.02 * torch.randn(2000, 2).double()
    outputs = torch.stack([theta[:, 0] ** 2 * noise[:, 0].exp(), theta[:, 1] + noise[:, 1]], -1)
    scaling = parameter_scaling(theta, torch.ones(2).double(), 2 * torch.ones(2).double(), outputs)
    assert (scaling.knee > 0).tolist() == [True, False]
    assert (output_scaling(outputs, torch.ones(2).bool(), scaling(theta)).knee > 100).tolist() == [
        True,
        False,
    ]


def test_a_cell_has_its_values_share_of_the_normal_distribution():
    values = torch.tensor([0.0, 0, 0, 0, 0, 1, 1, 1, 2, 2]).double()
    ends = torch.special.ndtr(Cells.fit(values, torch.ones_like(values), 1.0)(values.unique())[0])
    assert (ends[:, 2] - ends[:, 1]).tolist() == pytest.approx([0.5, 0.3, 0.2])


def test_the_cells_of_counts_tile_the_line_even_where_no_run_has_been():
    counts = torch.poisson((2 * torch.randn(3000).double()).exp())
    cells, every = Cells.fit(counts, torch.ones_like(counts), 1.0), torch.arange(counts.max() + 1).double()
    scores, log_factors = cells(every)
    masses = (torch.special.ndtr(scores[:, 2]) - torch.special.ndtr(scores[:, 1])) * log_factors.exp()
    assert (masses > 0).all()
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    assert torch.equal(cells.inverse(scores[:, 0]), every)


@pytest.mark.parametrize(
    ("values", "step"), [([0, 3, 4, 4], 1), ([0.1, 0.3, 0.3, 0.4], 0.1), ([0, 0, 0.31, 1.0], 0)]
)
def test_the_spacing_of_rounded_values(values, step):
    assert lattice_step(torch.tensor(values, dtype=torch.float64)) == pytest.approx(step)


def test_columns_are_told_apart_and_come_back():
    theta, noise = torch.randn(500, 1).double(), torch.randn(500, 2).double()
    outputs = torch.cat(
        [noise, noise.sum(-1, True), torch.ones_like(theta), torch.poisson(theta.exp()), noise[:, :1].relu()],
        -1,
    )
    coding, _ = fit(theta, outputs)
    assert coding.kept.tolist() == [0, 1, 4, 5]
    assert coding.discrete.tolist() == [False, False, True, True]
    assert torch.allclose(coding.decode(coding(outputs)[..., 0]), outputs)
    outputs[0, :3] = torch.tensor([1e15, 1e15, 2e15], dtype=torch.float64)
    assert fit(theta, outputs)[0].kept.tolist() == [0, 1, 4, 5]


def test_a_sum_counts_only_in_rows_that_lack_one_of_its_terms():
    noise = torch.randn(500, 2).double()
    observed = torch.tensor([[1, 2, 3], [torch.nan, 2, 3]]).double()
    _, seen = fit(noise[:, :1], torch.cat([noise, noise.sum(-1, True)], -1), observed)
    assert seen.tolist() == [[True, True, False], [False, True, True]]


@given(st.lists(st.integers(1, 40), min_size=1, max_size=5))
def test_epochs_take_all_rows_of_full_weight_equally_often(sizes):
    epochs = Epochs(torch.tensor([1.0] * 7 + [0.0] * 3))
    counts = torch.cat([epochs.take(size) for size in sizes]).bincount(minlength=10)
    assert counts.sum() == counts[:7].sum() == sum(sizes)
    assert counts[:7].max() - counts[:7].min() <= 1


def count_coding(theta, counts):
    return OutputCoding.fit(theta, counts, torch.ones(len(theta)).double(), counts[:1], True)[0]


def test_a_poisson_count_gets_even_noise_however_the_runs_are_spread():
    theta = torch.cat([0.1 * torch.randn(1400, 1), 2 * torch.rand(600, 1) - 1])[torch.randperm(2000)].double()
    coding = count_coding(theta, Poisson((5 + 3 * theta) ** 2).sample())
    low, high = (coding(Poisson(rate).sample((4000, 1)).double())[..., 0].std() for rate in (9.0, 25.0))
    assert float(low / high) == pytest.approx(1, abs=0.1)
    every = torch.arange(60.0).double()[:, None]
    assert torch.equal(coding.decode(coding(every)[..., 0]), every)
    torch.testing.assert_close(coding(every)[1:, 0, 1], coding(every)[:-1, 0, 2])


def test_a_count_with_many_zeros_keeps_its_ranks():
    theta = torch.randn(2000, 1).double()
    counts = Poisson(30 + theta).sample() * (torch.rand(2000, 1) < 0.5)
    upper_end = count_coding(theta, counts)(torch.zeros(1, 1).double())[0, 0, 2]
    assert float(upper_end) == pytest.approx(stats.norm.ppf((counts == 0).double().mean()), abs=0.01)
