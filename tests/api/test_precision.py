"""Going on until the error is small enough."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

import mtsinfer
from mtsinfer.errors import CheckWarning
from mtsinfer.neural import precision, simulating

OBSERVED = torch.linspace(-0.5, 1.5, 12)
QUICK = {"effort": 0.1, "rounds": 2}


def fit(seen=None, **limits):
    def simulate(theta):
        if seen is not None:
            seen.append(len(theta))
        return theta + torch.randn_like(theta)

    return mtsinfer.fit_posterior(simulate, Normal(0, 1), OBSERVED, options=QUICK, **limits)


@pytest.fixture(autouse=True)
def _small_start(monkeypatch):
    monkeypatch.setattr(simulating, "first_budget", lambda wanted: 300)


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_it_grows_until_the_error_is_reached_and_a_resumed_run_keeps_its_work(tmp_path):
    seen = []
    same = {"output_dir": tmp_path, "resume": True}
    with pytest.warns(CheckWarning, match="ceiling at 700 runs.*larger budget"):
        early = fit(seen, precision=0.08, budget=700, **same)
    assert (early.diagnostics["precision"].verdict, sum(seen)) == ("note", 700)
    posterior = fit(seen, precision=0.08, **same)
    sd = 13**-0.5
    assert sum(seen) == posterior.record.simulations > 700
    assert posterior.diagnostics["precision"].verdict == "pass"
    assert float(posterior.mc_error) <= 0.08 * posterior.summary()["sd"].iloc[0] * 1.02
    assert float(posterior.mean) == pytest.approx(float(OBSERVED.sum()) / 13, abs=3 * 0.08 * sd)
    assert torch.equal(fit(seen, precision=0.08, **same).mean, posterior.mean)
    assert sum(seen) == posterior.record.simulations


def test_the_default_ceiling_bounds_the_memory(monkeypatch):
    monkeypatch.setattr(precision, "_MOST_VALUES", 1000)
    with pytest.warns(CheckWarning, match="ceiling"):
        assert fit(precision=0.001).record.simulations == 500


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"precision": 0}, "precision"),
        ({"precision": 0.1, "method": "neural_paper"}, 'needs method="neural"'),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(mtsinfer.InputError, match=message):
        fit(**arguments)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(error=st.floats(0.001, 1e3), spent=st.integers(100, 10**6), ceiling=st.integers(100, 10**7))
def test_stages_grow_and_never_pass_the_ceiling(error, spent, ceiling):
    stage = precision.further_stage(error, 0.1, spent, ceiling)
    if stage is None:
        assert error <= 0.1 or ceiling < 1.25 * spent
    else:
        assert error > 0.1
        assert 1.25 * spent <= spent + stage.simulations + stage.checks <= ceiling
