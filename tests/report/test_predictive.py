import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from mtsinfer.report.canvas import picture
from mtsinfer.report.predictive import predictive_plots
from mtsinfer.report.traces import trace_plot


def test_a_series_lies_over_the_quantiles_of_the_successful_runs(make_record):
    days = torch.arange(8.0)
    simulated = days + torch.randn(4000, 8)
    simulated[::10] = torch.nan
    ((figure, _),) = predictive_plots(make_record(days[None] + 0.5, simulated))
    (axes,) = figure.axes
    x, y = axes.collections[0].get_paths()[0].vertices.T
    # The standard error of a 95% quantile of 3,600 normal draws is 0.035.
    np.testing.assert_allclose(np.abs(y - x), stats.norm.ppf(0.95), atol=0.14)
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), days + 0.5)


def test_columns_on_different_scales_are_each_measured_by_their_own_band(make_record):
    scales = torch.logspace(-6, 6, 9)
    observed = scales * stats.norm.ppf(0.95) * torch.tensor([1.0] * 8 + [-50.0])
    ((figure, _),) = predictive_plots(make_record(observed[None], scales * torch.randn(4000, 9)))
    _, points, above, below = figure.axes[0].lines
    np.testing.assert_allclose(points.get_ydata()[:8], 1, atol=0.1)
    assert (list(above.get_xdata()), list(below.get_xdata())) == ([], [8])


def test_thin_bands_on_a_steep_series_get_a_second_view(make_record):
    steep = 100 * torch.arange(8.0)
    assert len(predictive_plots(make_record(steep[None], steep + torch.randn(200, 8)))) == 2


def test_few_unlike_columns_get_a_panel_each(make_record):
    plots = predictive_plots(make_record(torch.tensor([[1.0, 9.0]]), output_names=["wait", "cost"]))
    assert [figure.texts[0].get_text() for figure, _ in plots] == ["wait", "cost"]


@pytest.mark.parametrize(("spread", "inside"), [(1, (0.75, 1)), (2, (0, 0.4))])
def test_many_observations_leave_the_band_only_where_the_model_is_wrong(make_record, spread, inside):
    ((figure, _),) = predictive_plots(make_record(spread * torch.randn(1000, 1), torch.randn(2000, 1)))
    (axes,) = figure.axes
    band, seen = axes.patches[0].get_data(), axes.lines[0].get_ydata()
    assert seen.sum() == 1000
    assert inside[0] <= np.mean((seen >= band.baseline) & (seen <= band.values)) <= inside[1]


@pytest.mark.filterwarnings("error")
@settings(max_examples=12)
@given(
    rows=st.sampled_from([1, 3, 40]),
    columns=st.sampled_from([1, 2, 7, 100]),
    runs=st.sampled_from([0, 1, 50]),
    scale=st.sampled_from([0.0, 1e-6, 1.0, 1e9]),
    offset=st.sampled_from([0.0, 1.7e9]),
    counts=st.booleans(),
)
def test_any_outputs_can_be_drawn(make_record, rows, columns, runs, scale, offset, counts):
    values = offset + scale * torch.tensor(np.random.default_rng(0).standard_cauchy((rows + runs, columns)))
    values = values.round() if counts else values
    plots = predictive_plots(make_record(values[:rows], values[rows:]))
    assert picture(*plots[0]).source.startswith("data:image/svg+xml")


@pytest.mark.parametrize(
    ("values", "scale"),
    [([3.0, 2.0, np.nan, 1.0], "linear"), ([1.0, 1e-2, 1e-4], "log"), ([1e6, 2.0, -1.0, -2.0], "symlog")],
)
def test_a_trace_is_not_flattened_by_its_start(values, scale):
    (axes,) = trace_plot("loss", np.column_stack([np.arange(len(values)), values])).axes
    assert axes.get_yscale() == scale
    assert list(axes.lines[0].get_ydata()) == [value for value in values if np.isfinite(value)]
