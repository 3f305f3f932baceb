import numpy as np
import pytest
import torch
from scipy import stats

from mtsinfer import InputError, LatentModel
from mtsinfer.simulators import LindleyQueue, ScaleNoise
from studies.differentiable.cases import OneAtATime


@pytest.mark.parametrize("rows", [1, 2, 3])
def test_forward_keeps_the_batch_and_the_dtype(rows):
    outputs = ScaleNoise()(torch.ones(rows, 1))
    assert (outputs.shape, outputs.dtype) == ((rows, 1), torch.float32)


def test_each_row_is_simulated_at_its_own_parameters_by_a_latent_that_takes_one_at_a_time():
    theta = torch.stack([torch.linspace(-50, 50, 300), torch.ones(300)], -1)
    assert stats.kstest((OneAtATime()(theta)[:, 0] - theta[:, 0]) / 2**0.5, "norm").pvalue > 1e-3


def test_the_queue_has_the_pollaczek_khinchine_mean():
    times = LindleyQueue(0.5).series(torch.tensor([[0.0, 0.3]]).expand(2000, -1), 150)[:, -1]
    first, second = np.exp(0.045), np.exp(0.18)
    assert abs(times.mean() - (first + 0.5 * second / (2 - first))) < 4 * times.std() / 2000**0.5


def test_a_model_without_its_methods_says_so():
    with pytest.raises(InputError, match="Write latent and output"):
        LatentModel()(torch.ones(1, 1))
