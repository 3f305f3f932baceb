import pytest
import torch
from scipy import stats

import mtsinfer
from studies.benchmark import modes, tasks
from studies.benchmark.c2st import c2st


def test_c2st_approaches_the_best_possible_accuracy():
    first, second = torch.randn(2, 1000, 1)
    assert c2st(first, second + 1) == pytest.approx(stats.norm.cdf(0.5), abs=4 * (0.25 / 2000) ** 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("reference_data")
@pytest.mark.parametrize(
    ("name", "case", "most"),
    [
        ("slcp", 1, 0.60),
        ("food_queue", 2, 0.63),
        pytest.param(
            "food_queue",
            1,
            0.63,
            marks=pytest.mark.xfail(reason="a known miss: in the model's tail, fits range from 0.55 to 0.67"),
        ),
    ],
)
def test_accuracy_at_ten_thousand_simulations(name, case, most):
    """Each limit is the figure in the manual, plus the spread between cases and seeds."""
    task = tasks.TASKS[name]
    posterior = mtsinfer.fit_posterior(task.simulator, task.prior, tasks.observation(name, case))
    assert c2st(tasks.reference(name, case), posterior.sample((10_000,)), folds=2) <= most


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "most"), [(modes.labels, 0.12), (modes.hinted_sign, 0.25)])
def test_each_mode_keeps_its_mass(problem, most):
    """studies.benchmark.modes does this for ten seeds."""
    assert (modes.shares_of_true_mass(problem(0), 0) - 1).abs().max() < most
