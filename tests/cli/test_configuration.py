"""What reaches the library for what was typed."""

import inspect
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from mtsinfer import fit_posterior
from mtsinfer.cli.groups import description, options
from mtsinfer.priors import as_prior
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import OPTIONS, Reading
from mtsinfer.simulators import FoodQueue, Influenza
from mtsinfer.simulators.queues import paper_observation
from studies.benchmark.tasks import TASKS

OWN = ("simulator=model.py:simulate", "prior.a=Normal(0, 1)", "observed=data.csv")


def test_help_lists_every_experiment_with_its_description(command):
    outcome = command("--help")
    assert outcome.status == 0
    lines = [line.split(maxsplit=1) for line in outcome.out.splitlines()]
    assert {"food_queue", "gaussian_location", "influenza"} < set(options("experiment"))
    assert all([name, description(name)] in lines for name in options("experiment"))


def test_the_defaults_are_the_food_queue_and_those_of_the_library(received):
    call = received()
    assert isinstance(call["simulator"], FoodQueue)
    assert torch.equal(call["observed"], paper_observation())
    defaults = inspect.signature(fit_posterior).parameters
    assert call["budget"] == 100_000
    assert received("method=neural_paper")["budget"] == 10_000
    assert received("experiment=two_moons")["budget"] == 10_000
    assert received("experiment=two_moons", "time_limit=60")["budget"] == 1_000_000
    assert received("experiment=two_moons", "robust=true")["robust"] is True
    precise = received("experiment=two_moons", "precision=0.1")
    assert (precise["precision"], precise["budget"]) == (0.1, None)
    for name in ("seed", "method", "batched", "summary", "workers", "executor", "resume"):
        assert call[name] == defaults[name].default
    assert call["options"] == {}


def test_the_misspecified_queue_changes_the_data_and_not_the_model(received):
    call = received("experiment=food_queue_misspecified")
    assert torch.equal(call["observed"], paper_observation(clerk_shape=5, clerk_rate=1.25))
    assert call["simulator"].stages[0].service.mean == 1.5


@pytest.mark.parametrize("name", [name for name in TASKS if name in options("experiment")])
def test_experiments_pose_the_benchmarks_problems(received, name):
    call, task = received(f"experiment={name}"), TASKS[name]
    assert type(call["simulator"]) is type(task.simulator)
    theta = task.prior.sample((20,))
    prior = as_prior(call["prior"], task.simulator.parameter_names)
    torch.testing.assert_close(prior.log_prob(theta).float(), task.prior.log_prob(theta))
    assert call["observed"].shape == (1, len(task.simulator.output_names))


def test_influenza_has_the_published_counts_and_its_priors(received):
    call = received("experiment=influenza")
    assert (len(call["observed"]), sum(call["observed"]), max(call["observed"])) == (14, 1559, 298)
    point = [1.9, 0.45, 7.0]
    exact = stats.lognorm([0.5, 0.5, 1], scale=[1.5, 0.5, 10]).logpdf(point).sum()
    assert as_prior(call["prior"]).log_prob(torch.tensor(point)).item() == pytest.approx(exact, abs=1e-5)


def test_simulated_observations_follow_their_own_seed_only(received):
    def observed(*more):
        return received("experiment=gaussian_location", *more)["observed"]

    assert observed().shape == (10, 1)
    assert torch.equal(observed(), observed("seed=5"))
    many = observed("observed.theta=[4]", "observed.count=400", "observed.seed=1")
    assert many.mean().item() == pytest.approx(4, abs=4 / math.sqrt(400))


def test_an_own_simulator_inherits_nothing_from_the_default(received):
    call = received(*OWN, "prior.b=gamma(2)", "simulator.noise=0")
    assert list(call["prior"]) == ["a", "b"]
    assert call["observed"] == Path("data.csv")
    assert call["simulator"](np.ones((1, 2))).tolist() == [[1, 1]]


def test_a_named_experiment_keeps_what_is_not_replaced(received):
    call = received(
        "experiment=influenza", "simulator=model.py:Shifted", "simulator.by=2", "prior=model.py:PRIOR"
    )
    assert call["simulator"](1) == 3
    assert list(call["prior"]) == ["a"]
    assert call["observed"][:2] == [3, 8]
    assert received("observed=[1,2]")["observed"] == [1, 2]


def test_an_experiment_file_yields_to_the_command_line(received):
    Path("my problem.yaml").write_text(
        "simulator: model.py:simulate\n"
        "prior:\n  b: Uniform(0, 5)\n  a: {_target_: scipy.stats.norm, loc: 2}\n"
        "observed: data.csv\nbudget: 700\nlogger: none\nmethod: {name: neural_sts, rounds: 3}\n",
        encoding="utf-8-sig",
    )
    call = received("experiment=my problem.yaml")
    assert (list(call["prior"]), call["prior"]["a"].mean()) == (["b", "a"], 2)
    assert (call["budget"], call["method"], call["options"]) == (700, "neural_sts", {"rounds": 3})
    assert call["trainer"]["logger"] is False
    call = received("experiment=my problem.yaml", "method=neural_paper", "simulator=influenza", "prior=sir")
    assert (call["method"], call["options"]) == ("neural_paper", {})
    assert isinstance(call["simulator"], Influenza)
    assert list(call["prior"]) == ["contact_rate", "recovery_rate"]


def test_an_experiment_file_may_build_on_a_shipped_one(received):
    Path("influenza.yaml").write_text("defaults: [influenza]\nprior:\n  dispersion: Uniform(1, 3)\n")
    prior = received("experiment=influenza.yaml")["prior"]
    assert (len(prior), prior["dispersion"].mean) == (3, 2)


def read(call):
    reading = Reading(**{option: call[option] for option in OPTIONS})
    return Observations(call["observed"], context=call["context"], reading=reading)


@pytest.mark.parametrize("setting", ["columns.context=[dose]", 'columns={"context": ["dose"]}'])
def test_another_table_has_options_of_its_own(received, setting):
    Path("doses.csv").write_text("id,dose\n" + "7,2.5\n" * 4)
    assert (
        read(received(*OWN, "observed=data.csv", "context=doses.csv", setting)).context.tolist()
        == [[2.5]] * 4
    )


def test_paths_and_columns_need_no_quoting(received):
    Path("Größen (2024).csv").write_text("Höhe;Länge (m);x\n1,5;2,5;9\n", encoding="utf-8")
    call = received(*OWN, "observed=Größen (2024).csv", "columns=[Länge (m),Höhe]", "output_dir=007")
    values, names, *_ = read(call).shaped(2)
    assert (values.tolist(), names) == ([[2.5, 1.5]], ["Länge (m)", "Höhe"])
    assert call["output_dir"] == Path("007")


@pytest.mark.parametrize("columns", [(), ("columns=[wait,n]",)])
def test_options_say_how_to_read_the_file(received, columns):
    Path("log.tsv").write_text("wait\tn\n0:03:15\t1,234\n")
    for mark, count in (",", 1.234), (".", 1234):
        call = received(*OWN, "observed=log.tsv", "unit=min", f"decimal={mark}", *columns)
        assert read(call).shaped(2).values.tolist() == [[3.25, count]]


def test_a_program_gets_its_words_as_typed_and_parameters_by_name(received):
    Path("echo.py").write_text("import sys; print(sys.argv[2], len(sys.argv[1]), len(sys.argv))")
    words = f"simulator.command=[{sys.executable},echo.py,007,{{b}}]"
    call = received("simulator=program", words, *OWN[1:], "prior.b=Normal(0, 1)", "simulator.timeout=60")
    assert call["simulator"]([1.0, 2.5]).tolist() == [2.5, 3, 3]


def test_a_users_file_finds_its_neighbours_and_hides_no_module(received):
    Path("lib").mkdir()
    Path("lib/neighbour_of_queue.py").write_text("STEP = 4")
    Path("lib/queue.py").write_text("from neighbour_of_queue import STEP\nf = lambda theta: theta + STEP")
    assert received(*OWN[1:], "simulator=lib/queue.py:f")["simulator"](1) == 5
    assert hasattr(sys.modules["queue"], "SimpleQueue")


def test_simulated_observations_come_from_a_simulator_that_takes_names(received):
    Path("named.py").write_text("def f(b, a, rng): return {'gap': a - b}")
    call = received(
        "simulator=named.py:f", "prior.a=Normal(0, 1)", "prior.b=Normal(0, 1)", "observed.theta=[5,2]"
    )
    assert call["observed"].tolist() == [[3]]


def test_options_of_groups_need_no_plus(received):
    call = received("method.rounds=2", "trainer=cpu", "trainer.deterministic=true", "+experiment=sir")
    assert call["options"] == {"rounds": 2}
    assert received("context=data.csv")["context"] == "data.csv"
    assert (call["trainer"]["accelerator"], call["trainer"]["deterministic"]) == ("cpu", True)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("lynx_hare", (1, 42)),
        ("volatility", (1, 1000)),
        ("queue_log", (1, 1000)),
        ("diffusion", (200, 2)),
        ("food_queue_day", (1, 300)),
    ],
)
def test_the_experiments_with_series_and_conditions_suit_their_simulators(received, name, shape):
    call = received(f"experiment={name}")
    given = Observations(call["observed"], call["simulator"], context=call["context"])
    theta = as_prior(call["prior"], call["simulator"].parameter_names).sample(1).float()
    run = call["simulator"](theta, *([] if given.context is None else [given.context[:1].float()]))[0]
    assert given.shaped(run.numel(), run.shape).values.shape == shape


def test_columns_as_context_and_gaps_reach_the_fit(received):
    call = received("experiment=diffusion", "observed=data.csv", "context=[strength]", "missing=ignore")
    assert (call["context"], call["missing"]) == (["strength"], "ignore")
