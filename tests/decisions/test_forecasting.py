import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from mtsinfer.decisions import forecast
from mtsinfer.decisions.forecasting.forecast import fill
from mtsinfer.decisions.forecasting.methods import METHODS
from mtsinfer.errors import InputError
from studies.decisions.forecast import measure

MATRICES = torch.rand(7, 4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64) ** 3
MATRICES /= MATRICES.sum(-1, keepdim=True)
INITIAL, VALUES = [0.5, 0, 0.2, 0.3], [1.0, -2, 5, 0]


def step(states, time):
    return torch.multinomial(MATRICES[time - 1][states], 1)[:, 0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("window", [None, 3, 20])
def test_the_forecast_is_the_matrix_product_within_the_budget(method, window):
    steps = []

    def counted(states, time):
        steps.append(len(states))
        return step(states, time)

    result = forecast(counted, INITIAL, VALUES, 7, budget=50_000, method=method, window=window)
    exact = np.linalg.multi_dot([INITIAL, *MATRICES.numpy(), VALUES])
    assert abs(result.mean - exact) < 4 * result.stderr < 0.5
    assert 49_500 < sum(steps) == result.spent <= 50_000


def test_decay_favours_the_late_segments_by_its_power_law():
    runs = forecast(step, 0, VALUES, 6, window=2, budget=50_000, method="decay", options={"exponent": 3}).runs
    assert (runs[:, 0] / runs[-1, 0]).tolist() == pytest.approx([1 / 9, 1 / 4, 1], rel=0.01)


@given(
    st.lists(
        st.tuples(st.floats(0.01, 10), st.integers(1000, 9000), st.integers(1, 3)), min_size=2, max_size=5
    )
)
def test_the_second_stage_solves_its_optimization_problem(cells):
    variances, held, lengths = np.array(cells).T
    budget = 2 * held @ lengths
    runs = fill(*map(torch.tensor, (held.astype(int), np.sqrt(variances / lengths), lengths)), budget).numpy()
    best = minimize(
        lambda n: np.sum(variances / n),
        2 * held / 1000,
        bounds=[(least / 1000, None) for least in held],
        constraints={"type": "eq", "fun": lambda n: n @ lengths - budget / 1000},
        tol=1e-12,
    )
    assert (runs >= held).all()
    assert runs @ lengths <= budget
    assert 1000 * np.sum(variances / runs) == pytest.approx(best.fun, rel=2e-3)


def test_a_chain_without_chance_is_exact_and_says_so():
    with pytest.warns(UserWarning, match="no width"):
        result = forecast(lambda states, time: (states.numpy() + time) % 5, 1, range(5), 6, budget=500)
    assert result.interval == pytest.approx((2, 2))


@pytest.mark.slow
def test_the_queues_intervals_cover_and_adapting_pays():
    uniform, adaptive = (measure(method, 10_000) for method in ("uniform", "adaptive"))
    for each in (uniform, adaptive):
        assert each["coverage"] == pytest.approx(0.95, abs=3 * (0.95 * 0.05 / 200) ** 0.5)
    gain = uniform["squared_error"] - adaptive["squared_error"]
    assert gain > 3 * np.hypot(uniform["stderr"], adaptive["stderr"])


@pytest.mark.slow
def test_workers_change_nothing():
    serial, parallel = (
        forecast(lambda states, time: torch.randint(2, states.shape), 0, [0, 1], 4, budget=40_000, workers=n)
        for n in (1, 2)
    )
    assert serial.interval == parallel.interval


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": 4}, "only the states"),
        ({"initial": [0.5, 0.4, 0, 0]}, "sum to one"),
        ({"values": [0, 1, 2, np.inf]}, "finite"),
        ({"budget": 10}, "at least"),
        ({"window": 1}, "window"),
        ({"options": {"exponent": 2}}, "no option"),
        ({"step": lambda states, time: states + 1}, "returned the state 4"),
        ({"step": lambda states, time: states + 0.5}, "returned the state 0.5"),
        ({"step": lambda states, time: 0}, "one for each"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        forecast(**{"step": step, "initial": 0, "values": VALUES, "horizon": 7, "budget": 1000, **changes})
