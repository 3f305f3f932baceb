"""What a neural fit promises besides accuracy."""

import logging
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Exponential, Normal, Uniform

import mtsinfer
from mtsinfer import InputError
from mtsinfer.neural.plan import plan
from mtsinfer.neural.settings import METHODS

PRIOR = {"share": Uniform(0.0, 1.0), "rate": Exponential(1.0)}
QUICK = {"budget": 500, "options": {"rounds": 2, "effort": 0.1}}
STORED = Path(__file__).parents[1] / "data" / "posterior_v1.safetensors"


def simulator(theta):
    return theta + 0.2 * torch.randn_like(theta)


def fit(**changes):
    return mtsinfer.fit_posterior(
        **{"simulator": simulator, "prior": PRIOR, "observed": [0.9, 0.3], **QUICK, **changes}
    )


@pytest.fixture(scope="module")
def posterior():
    return fit()


def test_log_prob_integrates_to_one_and_describes_the_draws(posterior):
    grid = torch.cartesian_prod((torch.arange(400) + 0.5) / 400, (torch.arange(800) + 0.5) / 400)
    mass, draws = posterior.log_prob(grid).exp() / 400**2, posterior.sample((20_000,))
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    assert ((mass @ grid / mass.sum() - draws.mean(0)).abs() < 4 * draws.std(0) / 20_000**0.5).all()
    assert (draws > 0).all()
    assert (draws[:, 0] < 1).all()


def test_shapes_and_points_outside(posterior):
    assert [posterior.sample(shape).shape for shape in ((), 3, (2, 3), (0,))] == [
        (2,),
        (3, 2),
        (2, 3, 2),
        (0, 2),
    ]
    assert posterior.log_prob([[1.5, 1.0], [0.5, -1.0], [0.5, np.inf]]).tolist() == [-np.inf] * 3
    assert posterior.log_prob(torch.rand(4, 3, 2)).shape == (4, 3)
    assert list(posterior.summary().index) == ["share", "rate"]
    assert posterior.predictive(simulator, 7).shape == (7, 2)
    with pytest.raises(InputError, match="shape"):
        posterior.log_prob(torch.rand(3))


@pytest.mark.slow
def test_a_saved_posterior_loads_in_a_new_process_without_lightning_or_hydra(posterior, tmp_path):
    posterior.save(tmp_path / "p.safetensors")
    program = (
        "import sys, mtsinfer; print(mtsinfer.load(sys.argv[1]).log_prob([0.8, 0.4]).item());"
        "assert not {'lightning', 'hydra'} & set(sys.modules)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "p.safetensors"])
    assert float(printed) == posterior.log_prob([0.8, 0.4]).item()


def test_format_version_1_opens_whole():
    stored = mtsinfer.load(STORED)
    assert stored.log_prob([0.8, 0.4]).item() == pytest.approx(1.4364434480667114, abs=1e-5)
    assert stored.mc_error.isnan().all()
    assert (stored.names, stored.record.simulations, len(stored.diagnostics)) == (["share", "rate"], 500, 5)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-9], lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:], lambda data: b""],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "p.safetensors").write_bytes(damage(STORED.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        mtsinfer.load(tmp_path / "p.safetensors")


def test_a_fit_depends_on_its_seed_alone_and_leaves_no_trace(posterior, tmp_path, monkeypatch, capfd):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
        return generators, torch.get_num_threads(), logging.getLogger("lightning.pytorch").level

    monkeypatch.chdir(tmp_path)
    torch.manual_seed(123)
    before = state()
    with torch.no_grad():
        again = fit()
    assert state() == before
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    pd.testing.assert_frame_equal(again.summary(), posterior.summary(), check_exact=True)
    assert not fit(seed=1).summary().equals(posterior.summary())


@pytest.mark.usefixtures("no_page")
@pytest.mark.parametrize("method", METHODS)
def test_the_budget_is_kept_and_both_timescales_are_logged(method, tmp_path):
    calls = []
    posterior = fit(
        simulator=lambda theta: calls.append(len(theta)) or simulator(theta),
        method=method,
        options={"rounds": 2, "effort": 0.02},
        output_dir=tmp_path,
    )
    assert sum(calls) == posterior.record.simulations == 500
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    assert logged[["fast/loss", "fast/rate", "slow/loss", "slow/rate"]].notna().any().all()
    assert (logged["slow/rate"].dropna() == 1e-3).all() == (method == "neural_sts")


def test_the_printed_plan_is_ten_rounds_of_a_thousand():
    assert [stage.simulations for stage in plan(10_000, METHODS["neural_paper"])] == [1000] * 10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 10}, "budget"),
        ({"budget": 500.5}, "whole number"),
        ({"observed": [0.1, 0.2, 0.3]}, "shape"),
        ({"observed": [0.1, float("nan")]}, "missing"),
        ({"method": "abc"}, "no method"),
        ({"options": {"epochs": 3}}, "no option"),
        ({"options": {"effort": 0}}, "effort"),
        ({"trainer": {"gpus": 1}}, "no option"),
        ({"trainer": {"precision": "bf16-mixed"}}, "too coarse"),
        ({"context": [1.0]}, "context"),
        ({"context": [1.0, 2.0, 3.0]}, "one row for each"),
        ({"context": "dose"}, "neither a file nor a column"),
        ({"options": {"likelihood": "series"}}, "16 steps"),
        ({"missing": "drop"}, "ignore"),
        ({"options": {"likelihood": "rnn"}}, "series"),
        ({"simulator": lambda theta: theta @ torch.ones(3, 2)}, "simulations failed"),
        ({"simulator": mtsinfer.simulators.FoodQueue(), "prior": Normal(0.0, 1.0)}, "prior has 1"),
    ],
)
def test_bad_input_is_refused_before_training(changes, message, monkeypatch):
    monkeypatch.setattr("mtsinfer.neural.rounds.Rounds.train", lambda *_: pytest.fail("training began"))
    with pytest.raises(InputError, match=message):
        fit(**changes)


def test_outputs_that_never_vary_leave_the_prior():
    posterior = fit(simulator=torch.ones_like, observed=[1.0, 1.0])
    assert posterior.summary().loc["share", ["mean", "sd"]].tolist() == pytest.approx(
        [0.5, 12**-0.5], abs=0.02
    )
    assert "leave share and rate at the prior" in posterior.diagnostics["identifiability"].advice


def test_an_outage_stops_the_run_instead_of_counting_as_evidence():
    calls = []

    def licensed(theta):
        if sum(calls) >= 225:
            raise RuntimeError("licence expired")
        calls.append(len(theta))
        return simulator(theta)

    with pytest.raises(InputError, match="licence expired"):
        fit(simulator=licensed)


@pytest.mark.slow
def test_an_impossible_observation_and_too_many_observations_are_flagged():
    with pytest.warns(UserWarning, match="The check misspecification failed"):
        assert not fit(observed=[3.0, 0.3]).diagnostics["misspecification"].ok
    with pytest.warns(UserWarning, match=r"Raise the budget from 500 to about \d+,\d+"):
        assert not fit(observed=simulator(torch.full((100, 2), 0.5))).diagnostics["convergence"].ok


def test_named_outputs_are_matched_with_the_datas_columns():
    def named(share, rate, rng):
        return {"first": rng.normal(share, 0.05), "second": rng.normal(rate, 0.05)}

    posterior = fit(simulator=named, observed=pd.DataFrame({"second": [2.0], "first": [0.3]}))
    assert posterior.mean.tolist() == pytest.approx([0.3, 2.0], abs=0.05)


def test_counts_that_are_seeded_in_each_run_fail_a_check():
    def seeded(theta):
        return np.random.default_rng(42).poisson(20 * theta)

    assert not fit(simulator=seeded, observed=[10, 10], batched=False).diagnostics["noise"].ok


def test_a_tables_columns_are_matched_by_name_in_log_prob():
    posterior = mtsinfer.load(Path(__file__).parents[1] / "data" / "posterior_v3.safetensors")
    values = dict(zip(posterior.names, ["a", 8, 0.4, 0.3], strict=True))
    shuffled = pd.DataFrame([values])[posterior.names[::-1]]
    assert posterior.log_prob(shuffled).item() == pytest.approx(posterior.log_prob([0, 8, 0.4, 0.3]).item())
