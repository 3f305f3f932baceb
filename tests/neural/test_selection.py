"""The rule that compares and combines candidates, on models whose errors are known."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mtsinfer.neural.pool import Pool
from mtsinfer.neural.selection import densities, disagreement, standings
from mtsinfer.neural.state import Runs
from mtsinfer.neural.trial import Trial


class Shifted:
    """y ~ N(θ, 1), but for an error of the mean that is a function of y."""

    cost = 1.0
    normalized = True

    def __init__(self, error=torch.zeros_like):
        self.error = error

    def log_probs(self, runs, theta):
        return -(runs.outputs + self.error(runs.outputs) - theta[..., 0]).square() / 2


def trial(count=3000):
    theta = 2 * torch.randn(count, 1).double()
    return Trial.of(Runs(theta, theta + torch.randn_like(theta)), theta, 1e6)


def judged(**models):
    held_out = trial()
    return {each.name: each for each in standings({name: held_out.table(m) for name, m in models.items()})}


def test_the_true_model_takes_the_weight_and_a_lead_is_half_the_squared_error():
    found = judged(off=Shifted(lambda y: 0.4 * (5 * y).sin().sign()), true=Shifted())
    assert [(each.name, each.weight) for each in found.values()] == [("true", 1.0), ("off", 0.0)]
    # The posterior's mean is off by 0.4 · 0.8, in an sd of √0.8. Two dozen rivals show a little less than
    # all.
    assert found["off"].lead == pytest.approx(-(0.4**2) * 0.8 / 2, abs=4 * found["off"].error)
    assert found["off"].error < 0.01


def test_two_models_with_unrelated_errors_share_the_weight_and_each_is_behind_the_pool():
    found = judged(sine=Shifted(lambda y: (7 * y).sin()), cosine=Shifted(lambda y: (7 * y).cos()))
    for standing in found.values():
        assert standing.weight == pytest.approx(0.5, abs=0.15)
        assert standing.lead < -4 * standing.error


def test_a_few_gross_misses_give_no_weight_to_a_model_that_says_nothing():
    held_out = trial()
    sharp = held_out.table(Shifted(lambda y: 20.0 * (torch.rand_like(y) < 0.01)))
    assert standings({"sharp": sharp, "vague": 0 * sharp})[0][:2] == ("sharp", 1.0)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(errors=st.lists(st.floats(0, 2), min_size=1, max_size=4), scale=st.floats(0, 1e4))
def test_weights_sum_to_one_and_ignore_the_order_and_any_term_without_theta(errors, scale):
    torch.manual_seed(0)
    held_out = trial(200)
    tables = {
        f"model {index}": held_out.table(Shifted(lambda y, size=size: size * torch.randn_like(y)))
        for index, size in enumerate(0.1 + size for size in errors)
    }
    moved = {name: tables[name] + scale * torch.randn(200, 1).double() for name in reversed(tables)}
    first, second = ({each.name: each.weight for each in standings(side)} for side in (tables, moved))
    assert sum(first.values()) == pytest.approx(1)
    assert second == pytest.approx(first, abs=0.02)


def test_a_table_that_is_not_finite_gets_no_weight():
    found = judged(broken=Shifted(lambda y: y * torch.nan), true=Shifted())
    assert found["true"].weight == 1


def test_the_disagreement_is_what_averaging_gains():
    held_out = trial()
    models = Shifted(lambda y: 0.5 * (7 * y).sin()), Shifted(lambda y: 0.5 * (7 * y).cos())
    tables = {name: held_out.table(model) for name, model in zip("ab", models, strict=True)}
    gain = -sum(each.lead for each in standings(tables)) / 2
    assert disagreement(*tables.values()) == pytest.approx(gain, rel=0.25)
    torch.testing.assert_close(
        Pool(models, [0.5, 0.5]).log_probs(*held_out), sum(m.log_probs(*held_out) for m in models) / 2
    )


def test_where_the_score_cannot_decide_the_better_density_is_favoured():
    table = trial(20).table(Shifted())
    tables = {"worse": table - 1, "better": table}
    assert densities(tables) == pytest.approx({"worse": -20, "better": 0})
    assert standings(tables, densities(tables))[0][:2] == ("better", 1.0)
