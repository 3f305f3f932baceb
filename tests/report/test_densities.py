import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mtsinfer.report.canvas import span
from mtsinfer.report.densities import bin_numbers, enclosing_levels, smooth_density


def test_a_marginal_matches_the_density_up_to_a_bound_with_mass_on_it():
    values = np.random.default_rng(0).exponential(size=20_000)
    density = smooth_density([bin_numbers(values, (0, 6), 96)], 96)
    exact = np.diff(stats.expon.cdf(np.linspace(0, 6, 97)))
    # An unreflected kernel would lose a third or more in the first bin.
    assert np.abs(density - exact).max() < 0.15 * exact[0]


def test_regions_have_the_area_of_the_exact_ellipses_even_on_a_ridge():
    correlation = 0.98
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 20_000)
    density = smooth_density([bin_numbers(column, (-4, 4), 96) for column in draws.T], 96)
    masses = (0.5, 0.9)
    areas = [(density >= level).mean() * 64 for level in enclosing_levels(density, masses)]
    exact = np.pi * stats.chi2.ppf(masses, 2) * np.sqrt(1 - correlation**2)
    np.testing.assert_allclose(areas, exact, rtol=0.15)


@given(st.lists(st.floats(-1e30, 1e30, width=64, allow_subnormal=False), min_size=1, max_size=30))
def test_a_span_is_never_empty_and_holds_the_median(values):
    low, high = span(np.array(values))
    assert low < high
    assert low <= np.median(values) <= high


def test_a_heavy_tail_does_not_squeeze_the_span():
    low, high = span(np.random.default_rng(0).standard_cauchy(20_000))
    assert -35 < low < stats.cauchy.ppf(0.05)
    assert stats.cauchy.ppf(0.95) < high < 35
