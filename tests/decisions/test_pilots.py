import math

import pytest
import torch

from mtsinfer.decisions import run_pilot
from mtsinfer.errors import InputError
from studies.decisions.allocation import compare


def first(theta):
    return 2 * theta[:, 0] + torch.randn(len(theta))


def second(theta):
    return theta[:, 0] - theta[:, 1] + 3 * torch.randn(len(theta))


def test_the_covariances_are_those_of_the_delta_method():
    table, rows = torch.randn(500, 3, dtype=torch.float64), []
    table[:, 1] += table[:, 0]

    def counted(theta):
        rows.append(len(theta))
        return first(theta)

    pilot = run_pilot([counted, second], [table[:, 0].numpy(), table[:, 1:]], budget=80_000)
    effects = torch.stack([2 * table[:, 0], table[:, 1] - table[:, 2]])
    # 1,000 resamples leave these entries standard errors of at most 0.18.
    assert torch.allclose(pilot.data, effects.cov(), atol=0.7)
    assert pilot.simulation.flatten().tolist() == pytest.approx([1, 3, 3, 9], rel=4 * math.sqrt(2 / 10_000))
    assert pilot.gap == pytest.approx(float((effects[0] - effects[1]).mean()), abs=0.08)
    assert pilot.gap_stderr == pytest.approx(math.sqrt(3 / 500 + 4 / 10_000), rel=0.15)
    assert sum(rows) <= 80_000 * 3 / 8 + 1


def test_a_fit_of_the_users_own():
    sample = torch.randn(2000)
    pilot = run_pilot([first, first], [sample, sample], fit=[torch.std, torch.mean], budget=1000)
    assert pilot.data.diagonal().tolist() == pytest.approx([4 / 2, 4], rel=0.25)


@pytest.mark.slow
def test_the_predicted_variance_matches_repetitions_of_the_whole_comparison():
    result = compare(repetitions=400)
    assert abs(result["variance"] - result["predicted_variance"]) < 4 * result["variance_stderr"]


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ([range(20)], "two entries"),
        ([range(20), range(19)], "both at once"),
        ([[math.nan] * 20] * 2, "missing"),
    ],
)
def test_bad_data_are_refused(observed, message):
    with pytest.raises(InputError, match=message):
        run_pilot([first, first], observed)
