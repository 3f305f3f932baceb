import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import softmax

from mtsinfer.decisions import Source, allocate_budget
from mtsinfer.errors import InputError

SIZES = st.floats(0.2, 5)


@st.composite
def sources(draw):
    first, second, correlation = draw(SIZES), draw(SIZES), draw(st.floats(-0.95, 0.95))
    shared = correlation * first * second
    return Source([[first**2, shared], [shared, second**2]], draw(st.tuples(SIZES, SIZES, SIZES)))


def limiting_variance(fractions, both_sources):
    """Theorem 3, for fractions (..., 6) of a budget of 1."""
    total = 0
    for index, source in enumerate(both_sources):
        own, other, joint = (fractions[..., 3 * index : 3 * index + 3] / source.costs).T
        (a, c), (_, b) = source.covariance
        total += a / (joint + own) + b / (joint + other) - 2 * joint * c / ((joint + own) * (joint + other))
    return total


@settings(max_examples=60)
@given(sources(), sources())
def test_the_closed_form_equals_a_numerical_optimum(data, simulation):
    starts = 2 * np.random.default_rng(0).standard_normal((3000, 6))
    starts = starts[limiting_variance(softmax(starts, -1), (data, simulation)).argsort()[:3]]
    numerical = min(
        minimize(
            lambda fractions: np.log(limiting_variance(fractions / fractions.sum(), (data, simulation))),
            softmax(start),
            bounds=[(1e-9, 1)] * 6,
            tol=1e-12,
        ).fun
        for start in starts
    )
    plan = allocate_budget(1e9, data=data, simulation=simulation)
    assert 1e9 * plan.variance == pytest.approx(math.exp(numerical), rel=1e-4)
    assert 1e9 - 30 <= plan.spent <= 1e9 * (1 + 1e-11)


@pytest.mark.parametrize(
    ("covariance", "bought"),
    [
        ([[1, -0.5], [-0.5, 1]], [True, True, False]),
        ([[1, 0.8], [0.8, 1]], [False, False, True]),
        ([[9, 0.6], [0.6, 1]], [True, False, True]),
        ([[1, 0.6], [0.6, 9]], [False, True, True]),
    ],
)
def test_the_predictions_match_a_simulation_in_every_regime(covariance, bought):
    plan, repetitions = allocate_budget(60, data=Source(covariance, (1, 1)), gap=0.3), 10_000
    assert [count > 0 for count in plan.data] == bought
    generator = np.random.default_rng(0)
    *own, both = (generator.multivariate_normal([0.3, 0], covariance, (repetitions, n)) for n in plan.data)
    first, second = (np.concatenate([own[i], both], 1)[..., i].mean(1) for i in (0, 1))
    assert np.var(first - second) == pytest.approx(plan.variance, rel=4 * math.sqrt(2 / repetitions))
    assert np.mean(first > second) == pytest.approx(plan.chance_correct, abs=4 * 0.5 / math.sqrt(repetitions))


def test_a_source_without_error_still_gets_one_sample():
    plan = allocate_budget(
        100, data=Source([[1, 0], [0, 0]], (1, 1)), simulation=Source(np.ones((2, 2)), (1, 1))
    )
    assert plan.simulation == (0, 0, 1)
    assert plan.data.second + plan.data.both == 1
    assert plan.spent <= 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Source([1, 2], (1, 1)), "covariance must be"),
        (lambda: Source([[1, 2], [2, 1]], (1, 1)), "no covariance matrix"),
        (lambda: Source(np.eye(2), (1, 0)), "positive"),
        (lambda: allocate_budget(10), "Source"),
        (lambda: allocate_budget(1, data=Source(np.eye(2), (1, 1))), "at least 2"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
