import json
from pathlib import Path

import pandas as pd
import pytest
import torch

import mtsinfer

MODEL = ("simulator=model.py:simulate", "prior.a=Normal(0,1)")


@pytest.mark.slow
def test_a_column_of_subjects_gives_one_table_and_one_report(command):
    Path("sites.csv").write_text("site,y\n=north,1.5\n<south>,-1\n=north,0.5\n=north,2\n")
    learned = command("job=likelihood", *MODEL, "budget=3000", "method.effort=0.05", "output_dir=learned")
    assert "likelihood=learned/likelihood.safetensors" in learned.out
    outcome = command(
        "likelihood=learned/likelihood.safetensors", "observed=sites.csv", "by=site", "output_dir=each"
    )
    assert outcome.status == 0, outcome.err
    assert "The 4 rows make 2 groups, by column 1 ('site')." in outcome.out
    table = pd.read_csv("each/posteriors.csv")
    assert list(table["subject"]) == ["'=north", "<south>"]
    assert list(table["mean"]) == pytest.approx([1, -0.5], abs=0.1)
    assert mtsinfer.load(Path("each", table["file"][1])).record.observed.tolist() == [[-1]]
    page = Path("each/report.html").read_text()
    assert "&lt;south&gt;" in page
    assert "<south>" not in page
    single = command("likelihood=learned/likelihood.safetensors", "observed=data.csv", "output_dir=one")
    assert single.status == 0, single.err
    assert json.loads(Path("one/summary.json").read_text())["estimate"] == pytest.approx([0.8], abs=0.1)
    assert "by='place' is no column" in command(*MODEL, "observed=sites.csv", "by=place").err


@pytest.mark.slow
def test_subjects_with_conditions_get_a_likelihood_of_their_own(command):
    Path("doses.py").write_text("def respond(a, dose, rng):\n    return rng.normal(a * dose)\n")
    Path("trials.csv").write_text("dose,who,y\n1,7,1.2\n2,7,1.8\n2,12,-2\n")
    settings = ("observed=trials.csv", "by=who", "context=[dose]", "budget=3000", "method.effort=0.05")
    outcome = command("simulator=doses.py:respond", "prior.a=Normal(0,1)", *settings, "output_dir=run")
    assert outcome.status == 0, outcome.err
    table = pd.read_csv("run/posteriors.csv")
    assert dict(zip(table["subject"], table["mean"], strict=True)) == pytest.approx(
        {7: 0.8, 12: -0.8}, abs=0.1
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_page")
def test_priors_and_a_constraint_as_they_are_typed(command):
    priors = (
        "prior.n=randint(1,4)",
        "prior.h=8",
        "prior.kind=[x,y]",
        "prior.slow=Uniform(0,10)",
        "prior.fast=Uniform(0,slow)",
    )
    quick = ("budget=200", "method.rounds=1", "method.effort=0.05", "output_dir=run")
    outcome = command(
        "simulator=model.py:simulate",
        *priors,
        "constraint=slow + fast < 12 and n != 2",
        "observed=[[1,8,0,6,5]]",
        *quick,
    )
    assert outcome.status == 0, outcome.err
    assert "Probabilities of kind.  x: " in outcome.out
    count, hours, _, slow, fast = torch.tensor(pd.read_csv("run/samples.csv").to_numpy()).T
    assert ((fast <= slow) & (slow + fast < 12) & (count != 2) & (hours == 8)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("constraint=a+1",), "no comparison of parameters"),
        (("constraint=b<1",), "The constraint takes b"),
        (("job=sbc", "noise=normal"), "job=sbc takes no noise"),
        (("likelihood=data.csv",), "no mtsinfer file"),
    ],
)
def test_mistakes(command, arguments, message):
    outcome = command(*MODEL, *["observed=data.csv"] * ("job=sbc" not in arguments), *arguments)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
