"""Columns find their parameters, outputs and conditions by name, and their labels find their numbers."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as hs
from torch.distributions import Normal, Uniform

from mtsinfer import InputError
from mtsinfer.neural.noise import with_noise
from mtsinfer.priors import as_prior
from mtsinfer.readers.conditions import context_rows
from mtsinfer.readers.draws import read_draws
from mtsinfer.readers.given import Observations
from mtsinfer.readers.options import Reading
from mtsinfer.readers.runs import read_runs
from mtsinfer.running.naming import Naming
from mtsinfer.running.runner import Runner

pytestmark = pytest.mark.filterwarnings("error")
FRAME = pd.DataFrame(
    {
        "K": [0.1, 0.7, 0.4],
        "k": [0.9, 0.2, 0.3],
        "Dose (mg)": [5, 1, 2],
        "weight": [70, 60, 85],
        "rt": [1.5, 0.5, 2.5],
        "choice": ["right", "left", "right"],
    }
)
MODEL = SimpleNamespace(
    parameter_names=["k", "K"],
    output_names=["choice", "rt"],
    context_names=["dose", "weight"],
    categories={"choice": ["right", "left"]},
)
OUTPUTS, CONTEXT = [[0, 1.5], [1, 0.5], [0, 2.5]], [[5, 70], [1, 60], [2, 85]]


@given(hs.permutations(list(FRAME)), hs.permutations(["dose", "weight"]), hs.booleans())
def test_shuffling_named_columns_never_changes_a_result(tmp_path_factory, order, conditions, in_file):
    def table(*names):
        frame = FRAME[[name for name in order if name in names]]
        path = tmp_path_factory.getbasetemp() / f"{len(names)}{names[0]}.csv"
        frame.to_csv(path, index=False)
        return path if in_file else frame

    apart = table("Dose (mg)", "weight")
    for observed, context in (table(*FRAME.columns[2:]), conditions), (table("rt", "choice"), apart):
        data = Observations(observed, MODEL, context=context).shaped(2)
        assert (data.values.tolist(), data.context.tolist()) == (OUTPUTS, CONTEXT)
        assert data.context_names == ("dose", "weight")
    assert context_rows(apart, None, MODEL.context_names).tolist() == CONTEXT
    prior = as_prior({name: Uniform(0, 1) for name in order if name in "Kk"}, MODEL.parameter_names)
    for tables, context in (
        ((table(*FRAME), None), conditions),
        ((table("K", "k"), table("rt", "choice")), apart),
    ):
        runs = read_runs(*tables, prior, Naming.of(MODEL), context)
        assert runs.theta.tolist() == FRAME[["k", "K"]].to_numpy().tolist()
        assert (runs.outputs.tolist(), runs.context.tolist()) == (OUTPUTS, CONTEXT)
    assert read_draws(table("K", "k"), MODEL, Reading())[0].equals(FRAME[["k", "K"]])


def test_a_condition_is_never_taken_for_another():
    frame = FRAME.rename(columns={"weight": "height"}).iloc[:, 2:]
    with pytest.raises(InputError, match="names 'height', but the conditions are dose, weight"):
        Observations(frame, MODEL, context=["dose", "height"])
    with pytest.raises(InputError, match="lacks the condition 'weight'"):
        Observations(FRAME[["rt", "choice"]], MODEL, context=frame.iloc[:, :2])
    with pytest.warns(UserWarning, match="'a' for 'dose', 'b' for 'weight'"):
        Observations(FRAME[["rt", "choice"]], MODEL, context={"a": [4, 2, 3], "b": [4, 5, 9]})


def test_a_simulator_that_extends_a_likelihood_gets_its_order():
    layout = SimpleNamespace(output_names=["y", "x"], context_names=["weight", "dose"])
    frame = pd.DataFrame({"x": [1], "y": [2], "dose": [3], "weight": [4]})
    observed = Observations(frame, None, context=["dose", "weight"], learned=layout)
    assert observed.context.tolist() == [[4, 3]]
    with Runner(
        lambda theta: {"x": theta + 1, "y": theta + 2}, torch.float64, naming=observed.naming
    ) as runner:
        assert runner.run(torch.zeros(1, 1), 0, "a").outputs.tolist() == [[2, 1]]
    with pytest.raises(InputError, match="learned with the conditions weight, dose"):
        Naming.of(MODEL, layout)


def test_a_prior_is_matched_as_columns_are():
    prior = {"Delay": Normal(5.0, 1e-3), "Rate": Normal(1.0, 1e-3)}
    assert as_prior(prior, ["rate", "delay"]).sample(1)[0].tolist() == pytest.approx([1, 5], abs=0.01)
    with pytest.warns(UserWarning, match="'Delay' for 'a', 'Rate' for 'b'"):
        as_prior(prior, ["a", "b"])


def test_sizes_of_noise_are_never_exchanged():
    observed = Observations(pd.DataFrame({"lynx": np.arange(6.0) ** 2, "hare": 1e3 * np.arange(6.0) ** 2}))
    with_noise("normal", Normal(0, 1), None, None, observed)
    assert observed.shaped(12, (6, 2), ["lynx", "hare"]).channels == 2
    with pytest.raises(InputError, match=r"output_names = \['hare', 'lynx'\]"):
        observed.shaped(12, (6, 2), ["hare", "lynx"])


def test_a_column_that_the_simulator_does_not_name_is_a_warning():
    frame = pd.DataFrame({"year": [1900, 1901, 1902], "hare": [3, 9, 4], "fox": [1, 0, 1]})
    with pytest.warns(UserWarning, match=r"Left out column 3 \('fox'\), for"):
        Observations(frame).shaped(1, None, ["hare"])
    assert Observations(frame, reading=Reading("hare")).shaped(1, None, ["hare"]).values.shape == (3, 1)


def test_outputs_may_be_observed_in_part():
    observed = pd.DataFrame({"day": [1, 2, 3], "lynx": [4, 6, 9]})
    with pytest.warns(UserWarning, match="'hare' counts as not observed"):
        data = Observations(observed).shaped(6, (3, 2), ["hare", "lynx"])
    np.testing.assert_array_equal(data.values, [[np.nan, 4, np.nan, 6, np.nan, 9]])
    assert data.channels == 2
    lynx = partial(Observations, observed, reading=Reading("lynx"))
    peak = lynx(summary=lambda run: run["lynx"].max()).shaped(1, (3, 2), ["hare", "lynx"])
    assert peak.values.tolist() == [[9]]
    with pytest.raises(InputError, match="depends on outputs that the data lack: hare"):
        lynx(summary=np.nanmax).shaped(1, (3, 2), ["hare", "lynx"])


def choose(theta):
    side = np.array(["right", "left", "timeout"])[theta[:, 0].astype(int)]
    return {"rt": theta[:, 0], "choice": side}


def run(simulator, observed, **options):
    with Runner(simulator, torch.float64, naming=observed.naming, **options) as runner:
        runs = runner.run(torch.tensor([[0.0], [1], [2]]), 0, "a")
    return runs.outputs.tolist(), observed.shaped(runs.outputs.shape[1], runs.run_shape, runs.output_names)


@pytest.mark.parametrize(
    ("simulator", "batched"),
    [
        (choose, True),
        (lambda theta: pd.DataFrame(choose(theta)), True),
        (lambda theta: {name: part[0] for name, part in choose(theta[None]).items()}, False),
        (lambda theta: pd.DataFrame(choose(theta[None])).iloc[0], False),
    ],
)
def test_the_data_and_the_runs_number_their_labels_alike(simulator, batched):
    outputs, data = run(simulator, Observations(FRAME[["choice", "rt"]]), batched=batched)
    assert outputs == [[0, 1], [1, 0], [2, 2]]
    assert data.values.tolist() == [[1.5, 1], [0.5, 0], [2.5, 1]]


def test_a_summary_sees_the_labels():
    def is_left(runs):
        return runs["choice"] == "left"

    outputs, data = run(choose, Observations(FRAME[["choice", "rt"]], summary=is_left), summary=is_left)
    assert outputs == data.values.tolist() == [[0], [1], [0]]


def test_labels_that_nothing_numbers_are_a_doubt_but_yes_and_no_are_not():
    with pytest.warns(UserWarning, match="'left' is 0, 'right' is 1.*attribute categories"):
        assert Observations(FRAME[["rt", "choice"]]).shaped(2).values[:, 1].tolist() == [1, 0, 1]
    answers = {"rt": [1.5, 2, 4], "late": ["Yes", "no", "Yes"]}
    assert Observations(answers).shaped(2).values[:, 1].tolist() == [1, 0, 1]
    with pytest.warns(UserWarning, match="the runs have had only left, right, timeout"):
        run(choose, Observations({"rt": [1, 2], "choice": ["L", "R"]}))


def test_a_label_without_a_number_is_refused():
    with pytest.raises(InputError, match=r"row 1, .*'up' is none of the labels right, left"):
        Observations({"rt": [1.5], "choice": ["up"]}, MODEL)
    with pytest.raises(InputError, match=r'categories = \{"choice": \["right", ...\]\}'):
        run(choose, Observations([[1.0, 0]]))
    with pytest.raises(InputError, match="whose numbers are not known"):
        context_rows({"side": ["right"]}, None, ["side"])


def test_runs_may_have_a_priors_named_values():
    runs = pd.DataFrame({"rule": ["fifo", "lifo", "fifo"], "y": [1.5, 2, 7]})
    assert read_runs(runs, None, as_prior({"rule": ["lifo", "fifo"]}), Naming()).theta.tolist() == [
        [1],
        [0],
        [1],
    ]
    with pytest.raises(InputError, match=r"give it the prior \['fifo', 'lifo'\]"):
        read_runs(runs, None, as_prior({"rule": Uniform(0, 1)}), Naming())


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_index_a_chain_and_a_draw_are_no_parameters(tmp_path, shuffled):
    draws = pd.DataFrame({"chain": np.repeat([0, 1], 60), "draw": np.tile(range(60), 2), "lp__": -3.5})
    draws["mu"] = np.random.default_rng(0).normal(size=120)
    draws = draws.sample(frac=1, random_state=0) if shuffled else draws
    draws.to_csv(tmp_path / "draws.csv")
    (tmp_path / "spaced.csv").write_text(draws.to_csv().replace("\n", "\n\n", 5))
    with pytest.warns(UserWarning, match="empty"):
        assert list(read_draws(tmp_path / "spaced.csv", None, Reading())[0]) == ["mu"]
    for source in (draws, tmp_path / "draws.csv"):
        table, notes = read_draws(source, None, Reading())
        assert table.to_dict("list") == {"mu": draws["mu"].tolist()}
        assert "'chain'" in " ".join(notes)
    # The chance of a draw is a parameter.
    assert list(read_draws(draws[["mu"]].abs().set_axis(["draw"], axis=1), None, Reading())[0]) == ["draw"]


def test_draws_of_a_named_value():
    draws = pd.DataFrame({"rule": ["fifo"] * 90 + ["lifo"] * 30})
    model = SimpleNamespace(categories={"rule": ["lifo", "fifo"]})
    prior = as_prior(read_draws(draws, model, Reading())[0])
    assert prior.labels == {"rule": ["lifo", "fifo"]}
    assert prior.sample(4000).mean().item() == pytest.approx(0.75, abs=0.06)
