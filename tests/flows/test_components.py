"""A mixture of components with a width for each side, against quadrature."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mtsinfer.flows.components import Components


@settings(max_examples=20, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), skew=st.floats(0, 0.5))
def test_the_density_its_integral_its_quantiles_and_its_moments_agree(seed, skew):
    torch.manual_seed(seed)
    logits, modes, log_scales, skews = torch.randn(4, 3, 1).double().clamp(-1.5, 1.5)
    mixture = Components.of(logits, modes, 0.3 * log_scales, skew * skews)
    grid = torch.linspace(-60, 60, 60_001).double()
    density = mixture.log_density(grid).exp()
    torch.testing.assert_close(
        torch.cumulative_trapezoid(density, grid), mixture.cdf(grid)[1:], atol=1e-4, rtol=0
    )
    noise = torch.linspace(-4, 4, 9).double()
    torch.testing.assert_close(
        mixture.cdf(mixture.quantile(noise)), torch.special.ndtr(noise), atol=1e-6, rtol=0
    )
    mean = torch.trapezoid(density * grid, grid)
    spread = torch.trapezoid(density * (grid - mean).square(), grid).sqrt()
    normal = mixture.as_normal()
    assert (float(normal.modes), float(normal.left)) == pytest.approx((float(mean), float(spread)), abs=1e-3)
