"""The coding of blanks and of outputs that wrap around, and the codes that simulators use for a failure."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import VonMises

from mtsinfer.neural.checks.failures import failure_code
from mtsinfer.neural.coding.outputs import OutputCoding
from mtsinfer.neural.coding.stand_ins import choose_stand_ins, restored, shown
from mtsinfer.running.blanks import BLANK

RUNS = 3000


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def coding_of(theta, outputs, stand_ins=None):
    weights = torch.ones_like(theta[:, 0])
    return OutputCoding.fit(theta, outputs, weights, outputs[:5], True, stand_ins=stand_ins)[0]


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]), st.booleans(), st.floats(0, 1))
def test_a_stand_in_is_no_value_of_any_run_or_of_the_data(seed, scale, rounded, share):
    torch.manual_seed(seed)
    values = scale * (3 * normal(300, 2)).round(decimals=0 if rounded else 12)
    values = values.masked_fill(torch.rand(300, 2) < share, BLANK)
    stand_ins = choose_stand_ins(normal(290, 1), values[:290], values[290:], 2)
    assert shown(values, stand_ins).isfinite().all()
    assert torch.equal(restored(shown(values, stand_ins), stand_ins), values)


def test_a_timeout_lies_above_the_values_and_a_limit_of_detection_below():
    theta = normal(RUNS, 1)
    values = (theta + normal(RUNS, 2)).exp()
    outputs = values.masked_fill(torch.stack([values[:, 0] > 3, values[:, 1] < 0.5], 1), BLANK)
    late, faint = choose_stand_ins(theta, outputs, outputs[:0], 2)
    assert late > 3
    assert 0 < faint < 0.5


def test_a_rare_blank_has_a_probability_and_no_density():
    theta = normal(RUNS, 1)
    outputs = (theta + normal(RUNS, 1)).index_fill(0, torch.tensor([7, 8]), 9.0)
    assert not coding_of(theta, outputs).cells
    _, lower, upper = coding_of(theta, outputs, outputs[7])(outputs[7:8])[0, 0]
    # Some mass is set aside for values that no run has given yet.
    assert 1 / RUNS < torch.special.ndtr(upper) - torch.special.ndtr(lower) <= 2 / RUNS


@pytest.mark.parametrize("unit", ["radians", "whole degrees", "tenths of hours"])
def test_the_two_ends_of_an_angle_are_joined_and_nothing_is_lost(unit):
    theta = 0.3 * normal(RUNS, 1)
    angles = VonMises(theta, 4.0).sample() % math.tau
    outputs = {
        "radians": angles,
        "whole degrees": angles.rad2deg().round(),
        "tenths of hours": (angles * 240 / math.tau).floor() / 10,
    }[unit]
    coding = coding_of(theta, outputs)
    scores = coding(outputs)[..., 0]
    # The spreads of θ and of the noise are 0.3 and about 0.54.
    assert torch.cat([theta, scores], 1).T.corrcoef()[0, 1] == pytest.approx(0.48, abs=0.06)
    torch.testing.assert_close(coding.decode(scores), outputs)


@pytest.mark.parametrize("kind", ["normal", "uniform", "clipped", "two modes", "counts", "shares"])
def test_other_outputs_have_no_seam(kind):
    theta = normal(RUNS, 1)
    noise = normal(RUNS, 1)
    outputs = {
        "normal": noise,
        "uniform": torch.special.ndtr(noise),
        "clipped": (3 * noise).clamp(-1, 1),
        "two modes": 5 * noise.sign() + theta,
        "counts": torch.poisson(3 * torch.ones_like(noise)),
        "shares": (3 * theta + noise).sigmoid(),
    }[kind]
    assert coding_of(theta, outputs).seams is None


@pytest.mark.parametrize("code", [-9999.0, -999.9, 9999.0, -1.0, 1e30])
def test_a_code_for_a_failure_is_found(code):
    outputs = normal(200, 2).exp()
    outputs[:10, 1] = code
    assert failure_code(outputs) == (code, 1, 10)


def test_real_atoms_are_no_codes():
    noise = normal(500)
    columns = [
        (1000 + noise) * (noise > 0),
        noise.sign(),
        (500 * noise).clamp(max=999),
        (2 * noise).round().clamp(min=-1),
        noise.clamp(-1, 1),
        noise.masked_fill(noise > 1, BLANK),
    ]
    assert failure_code(torch.stack(columns, 1)) is None


def test_an_output_that_failures_cut_off_is_coded_without_an_edge():
    theta = 0.3 * normal(RUNS, 1)
    outputs = theta + normal(RUNS, 2)
    kept = outputs[:, 0] < 0.5
    arguments = theta[kept], outputs[kept], torch.ones(int(kept.sum())).double(), outputs[:1], True
    assert not OutputCoding.fit(*arguments)[0].cells
    assert list(OutputCoding.fit(*arguments, truncated=True)[0].cells) == [0]
