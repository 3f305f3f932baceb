"""The likelihood of a field, piece by piece."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Uniform

from mtsinfer.data.dataset import Dataset, Grid, grid_of
from mtsinfer.flows.maf import MixtureFlow
from mtsinfer.neural.likelihoods.field.candidate import FieldLikelihood
from mtsinfer.neural.likelihoods.field.kriging import Kriging, covariances
from mtsinfer.neural.likelihoods.field.maps import Maps
from mtsinfer.neural.likelihoods.field.neighbours import Neighbourhood, wrapped_sides
from mtsinfer.neural.likelihoods.field.rows import columns_differ
from mtsinfer.neural.state import Runs
from mtsinfer.priors import as_prior


def sheets(count, height, width, memory=0.7):
    """Unit normal fields with the correlation memory^(rows apart + columns apart)."""
    down, across = (
        torch.linalg.cholesky(memory ** (torch.arange(side)[:, None] - torch.arange(side)).abs().double())
        for side in (height, width)
    )
    return down @ torch.randn(count, height, width, dtype=torch.float64) @ across.T


def untrained(fields, observed=None, shaken=False):
    """A likelihood for ``fields`` whose θ does nothing. With random weights it is still a density."""
    runs = Runs(torch.rand(len(fields), 1, dtype=torch.float64), fields.flatten(1).double())
    values = runs.outputs[:1] if observed is None else observed.flatten(1).double()
    data = Dataset(values, [], grid=grid_of(fields.shape[1:], fields[0].numel()))
    weights = torch.ones(len(runs), dtype=torch.float64)
    network = FieldLikelihood.fit(MixtureFlow, as_prior(Uniform(0, 1)), data, runs, weights, True, 1)
    for part in network.requires_grad_(False).parameters():
        part.add_(0.03 * shaken * torch.randn_like(part))
    return network, runs


@pytest.mark.parametrize(
    ("shape", "grid"),
    [
        ((24, 30), Grid(24, 30, 1)),
        ((1, 24, 30), Grid(24, 30, 1)),
        ((24, 30, 3), Grid(24, 30, 3)),
        ((600, 2), None),
        ((600,), None),
        ((10, 10, 10), None),
    ],
)
def test_the_shapes_that_may_be_fields(shape, grid):
    assert grid_of(shape, int(np.prod(shape))) == grid


@given(st.integers(5, 23), st.integers(5, 8), st.lists(st.booleans(), min_size=2, max_size=2))
def test_a_cell_sees_only_earlier_cells_and_none_twice(height, width, wrapped):
    around = Neighbourhood(Grid(height, width, 1), wrapped)
    cells = height * width
    # The response of each input to each single cell.
    shown = around.sums(around.table(torch.eye(cells)), torch.arange(cells))
    singles = torch.cat([shown[:, : around.near], shown[:, around.near + around.blocks :]], 1)
    assert not shown.sum(1).triu().any()
    assert singles.sum(1).max() == shown[:, around.near : around.near + around.blocks].sum(1).max() == 1
    assert singles[width - 1, :, 0].any() == wrapped[1]
    assert singles[cells - width, :, 0].any() == wrapped[0]


@pytest.mark.parametrize("wrapped", list(itertools.product([False, True], repeat=2)))
def test_seams_are_found(wrapped):
    noise = torch.randn(200, 20, 20, 1)
    fields = sum(noise.roll(shift, (1, 2)) for shift in itertools.product(range(4), repeat=2))
    fields = fields[:, : 20 if wrapped[0] else 14, : 20 if wrapped[1] else 14]
    assert wrapped_sides(fields) == list(wrapped)


def test_kriging_at_edges_and_gaps_is_the_exact_regression():
    around = Neighbourhood(Grid(9, 9, 1), [False, False])
    plane = sheets(4000, 9, 9).flatten(1).T.float()
    seen = torch.ones(81, dtype=torch.bool).index_fill(0, torch.tensor([2]), False)
    found = covariances(around, plane, torch.ones_like(seen), torch.randn(4000, 1))
    spread = Kriging(around, found, seen).spread
    # The corner, the first row, the cell after a gap, and the interior. The standard errors are under 1%.
    exact = [1, (1 - 0.7**2) ** 0.5, (1 - 0.7**4) ** 0.5, 1 - 0.7**2]
    assert spread[[0, 1, 3, 40]].tolist() == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("width", [5, 7, 8])
def test_the_inputs_of_a_narrow_field_stay_moderate(width):
    around = Neighbourhood(Grid(12, width, 1), [False, False])
    plane = sheets(500, 12, width).flatten(1).T.float().contiguous()
    seen = torch.ones(len(plane), dtype=torch.bool)
    kriging = Kriging(around, covariances(around, plane, seen, torch.randn(500, 1)), seen)
    assert kriging(around.table(plane), torch.arange(len(plane))).std(1).max() < 3


def test_maps_keep_a_trend_and_a_single_source_and_drop_the_noise():
    theta = torch.randn(1000, 2)
    trend = torch.linspace(-1, 1, 12).expand(12, 12)
    source = torch.zeros(12, 12).index_put((torch.tensor(3), torch.tensor(8)), torch.tensor(0.5))
    means = theta[:, 0, None, None] * trend + theta[:, 1, None, None] * source
    maps = Maps.fit(theta, means + torch.randn(1000, 12, 12), 4)
    # A regression for each cell would leave 6 terms × 144 cells / 1000 runs, or 0.86.
    assert maps.misses(theta, means).square().sum(1).mean() < 0.2
    assert not Maps.fit(theta, torch.randn(1000, 12, 12), 4).shapes[1:].any()


def test_with_gaps_it_starts_as_the_normal_law_of_the_cells_that_are_left():
    observed = sheets(2, 8, 8)
    observed[0, 2:4, 3:6] = observed[1, :, 0] = torch.nan
    network, _ = untrained(sheets(3000, 8, 8), observed)
    network.flow.make_normal(True)
    places = np.indices((8, 8)).reshape(2, -1)
    covariance = 0.7 ** np.abs(places[:, :, None] - places[:, None]).sum(0)
    exact = 0
    for values in observed.flatten(1).numpy():
        seen = ~np.isnan(values)
        exact += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(values[seen])
    # Taking the cells for independent would lose about 70 nats.
    assert float(network.log_likelihood(torch.tensor([[0.5]]).double())) == pytest.approx(exact, abs=1.5)


def kinds_of_cells(kind, count):
    sheet = sheets(count, 6, 6)
    labels = torch.tensor([7.0, 2.0, 5.0])[torch.bucketize(sheet, torch.tensor([-0.5, 0.5]))]
    return {
        "spins": sheet.sign(),
        "labels": labels,
        "counts": torch.poisson(sheet.exp()),
        "channels": torch.stack([sheet + torch.randn_like(sheet), labels], -1),
    }[kind]


@pytest.mark.parametrize("kind", ["spins", "labels", "counts", "channels"])
def test_the_chances_of_the_last_value_add_up_to_one(kind):
    network, runs = untrained(kinds_of_cells(kind, 300), shaken=True)
    levels = runs.outputs.view(300, 36, -1)[..., -1].unique()
    levels = torch.arange(levels[-1] + 1) if kind == "counts" else levels
    levels = levels[levels <= network.coding.cells[len(network.coding.kept) - 1].levels[-1]]
    variants = runs[[0] * len(levels)]
    variants.outputs[:, -1] = levels
    total = network.log_prob_in_units(variants).logsumexp(0)
    # The same weights, without that value.
    seen = network.form.seen.clone()
    seen[0, -1, -1] = False
    without = FieldLikelihood(MixtureFlow, type(network.form)(**{**vars(network.form), "seen": seen}))
    without.load_state_dict(network.state_dict())
    assert float(total) == pytest.approx(float(without.log_prob_in_units(runs[:1]).detach()), abs=0.05)


@pytest.mark.parametrize("kind", ["spins", "counts", "channels"])
def test_its_own_draws_map_back_to_normal_noise(kind):
    network, runs = untrained(kinds_of_cells(kind, 300), shaken=True)
    runs = runs[:150]
    drawn = Runs(runs.theta, network.sample(runs.theta))
    noise = network.to_noise(network.encode(drawn).rows)
    for channel in noise.T:
        assert stats.kstest(channel, "norm").pvalue > 0.001
    by_cell = noise.view(36, 150, -1)
    assert (by_cell[1:] * by_cell[:-1]).mean().abs() < 4 / by_cell[1:].numel() ** 0.5


def test_cells_that_never_vary_are_left_out_and_drawn_as_they_are():
    fields = sheets(300, 7, 7)
    fields[:, :2, :3] = -9
    network, runs = untrained(fields)
    assert network.measure()[0] == 43
    drawn = network.sample(runs.theta[:20]).view(20, 7, 7)
    assert ((drawn == -9) == (fields[:20] == -9)).all()


def test_the_data_get_the_density_that_runs_get_and_a_gradient():
    network, runs = untrained(sheets(300, 6, 6), shaken=True)
    theta = torch.tensor([[0.2], [0.2001], [0.9]], dtype=torch.float64, requires_grad=True)
    heights = network.log_likelihood(theta)
    assert torch.allclose(heights, network.log_probs(runs[:1], theta[None])[0], atol=1e-3)
    slope = torch.autograd.grad(heights[0], theta)[0][0, 0]
    ends = network.log_likelihood(torch.tensor([[0.19], [0.21]], dtype=torch.float64))
    assert float(slope) == pytest.approx(float(ends.diff()) / 0.02, abs=0.02)


def test_columns_differ_in_a_series_of_unlike_channels_and_not_in_a_field():
    noise = torch.randn(400, 14, 12)
    series = noise + torch.linspace(-0.8, 0.8, 12)[torch.randperm(12)] * noise.roll(1, 1)
    for fields, differ in ((series[:, 1:], True), (sheets(400, 13, 12), False)):
        network, runs = untrained(fields)
        assert columns_differ(network, runs, torch.ones(400)) == differ


@pytest.mark.parametrize("width", [6, 8])
def test_a_turned_law_is_the_mean_over_turned_fields(width):
    network, runs = untrained(sheets(300, 6, width), shaken=True)
    theta = runs.theta[:3]
    field = runs.outputs[0].view(6, width)
    others = [field.rot90(1), field.T.flip(0, 1)] if width == 6 else [field.flip(0), field.flip(0, 1)]
    turned = Runs(runs.theta[:4], torch.stack([field, field.flip(1), *others]).flatten(1))
    each = network.log_probs(turned, theta.expand(4, -1, -1))
    assert each.std(0).min() > 0.1
    assert torch.allclose(network.turned().log_likelihood(theta), each.mean(0), atol=1e-3)
    assert torch.allclose(network.log_likelihood(theta), each[0], atol=1e-3)


def test_a_field_is_turned_only_where_its_gaps_stay_in_place():
    observed = sheets(1, 7, 7)
    observed[0, 3, 3] = torch.nan
    assert untrained(sheets(300, 7, 7), observed)[0].can_turn
    observed[0, 1, 2] = torch.nan
    assert not untrained(sheets(300, 7, 7), observed)[0].can_turn
