import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.flows.recurrent import Memory, RecurrentConditioner
from mtsinfer.neural.coding.history import History
from mtsinfer.neural.coding.profile import fit_profile, running_mean


@given(st.integers(0, 59), st.integers(1, 6), st.booleans())
def test_a_steps_lags_know_neither_its_value_nor_later_ones_nor_a_gaps(step, channels, seasonal):
    series, seen = torch.randn(60, 20, channels), torch.rand(60, 20, channels) > 0.2
    history = History(History.fit(series, torch.ones(60, 20).bool()).coefficients, 7 * seasonal)
    other = series.where(seen & (torch.arange(60) < step)[:, None, None], torch.randn_like(series))
    assert torch.equal(history(series, seen)[step], history(other, seen)[step])
    assert torch.equal(history(series, seen | True)[step], history.at(series, step))


@given(st.integers(1, 3), st.integers(1, 9), st.integers(0, 2))
def test_the_memory_sees_only_what_came_before_however_the_steps_are_cut(channels, step, channel):
    network, count, channel = RecurrentConditioner(2, channels, 3, 1, 0.3), 4, channel % channels
    context, values = torch.randn(10 * count, 3), torch.randn(channels, 10 * count)
    cut, memory = step * count, Memory(count)
    whole = network(context, values, values, Memory(count))
    network(context[:cut], values[:, :cut], values[:, :cut], memory)
    memory.advance()
    changed = values[:, cut:].clone()
    changed[channel:, :count], changed[:, count:] = 3.0, -3.0
    rest = network(context[cut:], changed, changed, memory)
    assert torch.allclose(
        rest[:, : channel + 1, :count], whole[:, : channel + 1, cut : cut + count], atol=1e-5
    )


def test_a_running_mean_is_that_of_pandas():
    values = torch.cat([torch.zeros(1), torch.randn(50)]).double()
    expected = pd.Series(values).ewm(alpha=1 / 5, adjust=False).mean()
    assert running_mean(values, 5).tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize("season", [0, 7, 24])
def test_the_season_is_found(season):
    noise = torch.randn(200, 100, 1)
    series = noise + 0.6 * noise.roll(season, 0)
    assert History.fit(series, torch.ones(200, 100).bool()).season == season


def test_the_profile_finds_a_trend_and_drops_an_effect_that_is_noise():
    theta, time = torch.randn(400, 2).double(), torch.linspace(0, 1, 100)
    linear, _ = fit_profile(theta, (3 * theta[:, :1].float() * time + torch.randn(400, 100))[..., None])
    assert (linear[:, 0, 1] - 3 * time).std() < 1 / 400**0.5
    assert not linear[:, 0, 2].any()
    assert not fit_profile(theta, (theta[:, :1].float() + torch.randn(400, 100))[..., None])[0].numel()
