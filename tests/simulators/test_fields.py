"""The shipped field against its moments."""

import math

import pytest
import torch

from mtsinfer.simulators import Seedlings


def test_seedlings_have_the_moments_of_a_log_gaussian_cox_process():
    counts = Seedlings(6)(torch.tensor([[3.0, 0.6, 2.0]]).expand(6000, -1)).double()
    pairs = counts[:, 1:, 2:] * counts[:, :-1, :-2]
    for values, exact in ((counts, 3), (pairs, 9 * math.exp(0.36 * math.exp(-5 / 8)))):
        means = values.mean((1, 2))
        assert float(means.mean()) == pytest.approx(exact, abs=4 * float(means.std()) / len(means) ** 0.5)
