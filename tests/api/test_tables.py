"""Every entrance reads its tables alike, and the advice in its messages works there."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch.distributions import Normal

import mtsinfer
from mtsinfer import InputError
from mtsinfer.readers.options import OPTIONS

ROOT, DATA = Path(mtsinfer.__file__).parent, Path(__file__).parents[1] / "data"
PRIOR, QUICK = {"slope": Normal(0.0, 1.0)}, {"options": {"effort": 0.05}}
OF_DATA = [
    mtsinfer.read_observations,
    mtsinfer.fit_posterior,
    mtsinfer.fit_mle,
    mtsinfer.Calibration,
    mtsinfer.LearnedLikelihood.posterior,
]
OF_OTHER_TABLES = [
    mtsinfer.Calibration.load,
    mtsinfer.Calibration.tell,
    mtsinfer.fit_likelihood,
    mtsinfer.run_sbc,
]
# Options that a message names only after the user has given them.
GIVEN_ALREADY = {"context", "by", "summary"}


def options_in_messages():
    for path in (ROOT / "readers").glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
                yield from re.findall(r"(?:^| )([a-z_]+)=", node.value)


def test_every_option_in_a_message_exists_at_every_entrance():
    # "sep=" is a line in a file.
    named = set(options_in_messages()) - GIVEN_ALREADY - {"sep"}
    assert named == {*OPTIONS, "missing"}
    for entrance in OF_DATA:
        assert named <= inspect.signature(entrance).parameters.keys(), entrance
    for entrance in OF_OTHER_TABLES:
        assert named - {"missing"} <= inspect.signature(entrance).parameters.keys(), entrance
    assert named <= yaml.safe_load((Path(__file__).parents[2] / "conf" / "config.yaml").read_text()).keys()


class Reached(BaseException):
    """All tables were read. No Exception, which would only count as a failed run."""


def stop(theta, context=None):
    raise Reached


def tell(*tables, **options):
    mtsinfer.Calibration(PRIOR, [1.0]).tell(*tables, **options)
    raise Reached


ENTRANCES = {
    "observed": lambda path, **more: mtsinfer.fit_posterior(stop, PRIOR, path, **more),
    "estimate": lambda path, **more: mtsinfer.fit_mle(stop, path, ([0], [1]), method="neural", **more),
    "context": lambda path, **more: mtsinfer.fit_posterior(stop, PRIOR, np.ones(120), context=path, **more),
    "design": lambda path, **more: mtsinfer.fit_likelihood(stop, PRIOR, context=path, **more),
    "refits": lambda path, **more: mtsinfer.run_sbc(stop, PRIOR, context=path, **more),
    "prior": lambda path, **more: mtsinfer.fit_posterior(stop, path, [1.0], **more),
    "parameters": lambda path, **more: tell(path, np.ones(120), **more),
    "outputs": lambda path, **more: tell(np.ones(120), path, **more),
}
VALUES = [f"{1 + row % 7}.{100 + row}" for row in range(120)]


def two_sheets(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        for name in ("March", "April"):
            pd.DataFrame({"slope": map(float, VALUES)}).to_excel(book, sheet_name=name, index=False)


FAULTS = {
    "sheet": (two_sheets, "April"),
    "columns": (lambda path: path.write_text("value,note\n" + ",3\n".join(VALUES) + ",late\n"), ["value"]),
    "decimal": (lambda path: path.write_text("sep=\t\nslope\n" + "\n".join(VALUES).replace(".", ",")), ","),
}


@pytest.mark.parametrize("option", FAULTS)
@pytest.mark.parametrize("entrance", ENTRANCES)
def test_following_the_advice_works(tmp_path, entrance, option):
    write, value = FAULTS[option]
    write(path := tmp_path / "table.xlsx")
    with pytest.raises(InputError, match=f"{option}=") as refusal:
        ENTRANCES[entrance](path)
    table = re.search(rf'{option}=\{{"(\w+)": \.\.\.\}}', str(refusal.value))
    with pytest.raises(Reached):
        ENTRANCES[entrance](path, **{option: {table[1]: value} if table else value})


@pytest.mark.parametrize("entrance", [name for name in ENTRANCES if name != "outputs"])
def test_a_gap_is_advised_to_be_ignored_only_where_it_can_be(tmp_path, entrance):
    (path := tmp_path / "table.csv").write_text("\n".join(["slope", "NA", *VALUES[1:]]))
    with pytest.raises(InputError, match="missing") as refusal:
        ENTRANCES[entrance](path)
    assert ("missing=" in str(refusal.value)) == (entrance in ("observed", "estimate"))


def test_options_for_the_data_settle_only_what_another_table_leaves_open(tmp_path):
    (tmp_path / "context.csv").write_text("dose,weight\n1.500,0:30:00\n")
    (tmp_path / "data.csv").write_text("y\n1.500\n")
    calibration = mtsinfer.Calibration(
        PRIOR, tmp_path / "data.csv", context=tmp_path / "context.csv", decimal=",", unit="h"
    )
    assert calibration.ask(1)[1].tolist() == [[1.5, 0.5]]


@pytest.fixture(scope="module")
def likelihood(tmp_path_factory):
    """From runs in which y is slope · dose with unit noise, and the side is mostly right for a high slope."""
    generator, folder = np.random.default_rng(0), tmp_path_factory.mktemp("runs")
    runs = pd.DataFrame(generator.normal(size=(1500, 2)), columns=["slope", "weight"])
    runs["dose"] = generator.uniform(1, 2, len(runs))
    runs["y"] = generator.normal(runs["slope"] * runs["dose"])
    runs["side"] = np.where(generator.normal(runs["slope"]) > 0, "right", "left")
    runs["scenario"] = generator.choice(["low", "average", "high"], len(runs))
    runs.to_csv(folder / "runs.csv", index=False)
    learned = mtsinfer.fit_likelihood(
        folder / "runs.csv", PRIOR, context=["dose", "weight"], columns=["y", "side"], **QUICK
    )
    learned.save(folder / "likelihood.safetensors")
    return mtsinfer.load(folder / "likelihood.safetensors")


def test_a_likelihood_says_what_it_read(likelihood):
    assert "learned from 1,500 runs" in repr(likelihood)
    assert "Not used: column 6 ('scenario')" in repr(likelihood)


@pytest.mark.filterwarnings("error")
def test_a_likelihood_takes_names_in_any_order_and_knows_its_labels(likelihood):
    by_position = likelihood.log_prob([[1.5, 1]], [[0.5]], [[2, -1]])
    named = pd.DataFrame({"side": ["right"], "y": [1.5]}), {"slope": 0.5}, {"weight": [-1], "dose": [2]}
    assert torch.equal(likelihood.log_prob(*named), by_position)
    with pytest.raises(InputError, match="names 'height'"):
        likelihood.posterior({"y": [1], "dose": [1], "height": [0]}, context=["dose", "height"])


@pytest.mark.slow
def test_a_posterior_from_some_outputs_and_conditions_in_another_order(likelihood):
    observed = pd.DataFrame({"weight": [-1, 0.5, 0], "y": [2.4, 1.1, 1.6], "dose": [2, 1.2, 1.5]})
    posterior = likelihood.posterior(observed, context=["weight", "dose"])
    precision = 1 + (observed["dose"] ** 2).sum()
    exact = (observed["dose"] * observed["y"]).sum() / precision
    assert posterior.mean.item() == pytest.approx(exact, abs=0.4 * precision**-0.5)


def test_a_stored_likelihood_knows_its_summary_by_what_it_computes():
    likelihood = mtsinfer.load(DATA / "likelihood_summary_v2.safetensors")
    observed = pd.DataFrame({"rt": [0.5], "side": ["right"]})

    def renamed(runs):
        return runs["rt"] + (runs["side"] == "right")

    assert likelihood.posterior(observed, summary=renamed).record.observed.tolist() == [[1.5]]
    with pytest.raises(InputError, match="learned with another summary"):
        likelihood.posterior(observed, summary=lambda runs: runs["rt"] + (runs["side"] == "left"))


def test_refits_share_a_context_and_gaps(monkeypatch):
    seen = []

    def fit(simulator, prior, observed, **arguments):
        seen.append((observed, arguments))
        raise Reached

    def respond(slope, dose, weight):
        return np.stack([dose, weight], -1)

    monkeypatch.setattr("mtsinfer.api.sbc.fit_posterior", fit)
    with pytest.raises(Reached):
        mtsinfer.run_sbc(
            respond, PRIOR, context={"weight": [5, 6], "dose": [1, 2]}, gaps=np.eye(2, dtype=bool)
        )
    ((observed, arguments),) = seen
    np.testing.assert_array_equal(observed, [[np.nan, 5], [2, np.nan]])
    assert (arguments["missing"], arguments["context"].to_dict("list")) == (
        "ignore",
        {"weight": [5, 6], "dose": [1, 2]},
    )


def test_a_differentiable_model_can_follow_the_advice_on_gaps():
    model, bounds = mtsinfer.simulators.LocationNoise(), ([-5], [5])
    estimate = mtsinfer.fit_mle(model, [0.5, np.nan, 1.5], bounds, missing="ignore", budget=20_000)
    assert estimate.record.observed.tolist() == [[0.5], [1.5]]
    with pytest.raises(InputError, match="can take no gaps"):
        mtsinfer.fit_mle(
            mtsinfer.simulators.LindleyQueue(), [1, np.nan, 2], ([0.1] * 2, [5] * 2), missing="ignore"
        )
