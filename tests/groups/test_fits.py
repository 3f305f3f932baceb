"""Whole pooled fits, against a linear model whose posterior is known."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import mtsinfer
from mtsinfer import InputError, per_group
from mtsinfer.cli.main import main
from mtsinfer.errors import CheckWarning

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/data/grouped_posterior_v1.safetensors"
QUICK = {"options": {"effort": 0.1, "rounds": 2}, "budget": 1500, "progress": False}
BETWEEN = 0.5
NOISE = 0.4
PRIOR = {
    "gain": Normal(0.0, 1.0),
    "noise": NOISE,
    "slope": per_group(lambda gain, weight: Normal(gain * weight, BETWEEN)),
}
LABELS = ["=1+1", "<b>x</b>", "c", "d", "e", "f"]
WEIGHTS = np.array([1.0, 2.0, 1.5, 1.0, 0.5, 1.2])
OWNERS = np.array([0, 0, 0, 1, 1, 2, 3, 3, 4, 4, 4, 5, 5])
TIMES = np.linspace(0.5, 2, 13)[np.arange(13) * 5 % 13]
TABLE = pd.DataFrame(
    {
        "unit": np.array(LABELS)[OWNERS],
        "weight": WEIGHTS[OWNERS],
        "time": TIMES,
        "height": TIMES * np.array([1.2, 1.7, 2.0, 0.4, 0.9, 1.3])[OWNERS]
        + NOISE * np.sin(7 * np.arange(13)),
    }
)
FIRST = 11


def height(slope, time):
    return (slope * time)[:, None]


def fit(**changes):
    call = {"by": "unit", "context": ["time"], "noise": "normal", **QUICK, **changes}
    return mtsinfer.fit_posterior(height, PRIOR, TABLE[:FIRST], **call)


def exact(rows):
    """The means and the standard deviations of the gain and of each slope, and the log evidence."""
    covariance = np.outer([1, *WEIGHTS], [1, *WEIGHTS]) + np.diag([0, *[BETWEEN**2] * 6])
    design = np.eye(7)[1 + OWNERS[:rows]] * TIMES[:rows, None]
    marginal = design @ covariance @ design.T + NOISE**2 * np.eye(rows)
    heights = TABLE["height"][:rows]
    gains = covariance @ design.T @ np.linalg.inv(marginal)
    spreads = np.diag(covariance - gains @ design @ covariance) ** 0.5
    return gains @ heights, spreads, stats.multivariate_normal(cov=marginal).logpdf(heights)


def assert_exact(posterior, rows):
    means, spreads, log_evidence = exact(rows)
    table = pd.concat([posterior.summary()[:1], posterior.groups.summary()])
    count = len(table)
    assert (table["mc_error"] < 0.1 * table["sd"]).all()
    assert (np.abs(table["mean"] - means[:count]) < 4 * table["mc_error"] + 0.02 * table["sd"]).all()
    assert table["sd"].to_numpy() == pytest.approx(spreads[:count], rel=0.12)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=4 * posterior.log_evidence_error + 0.02)


@pytest.fixture(scope="module")
def stored():
    return mtsinfer.load(STORED)


def test_a_file_of_version_1_holds_both_levels(stored):
    assert stored.names == ["gain", "noise"]
    assert list(stored.groups) == LABELS[:5]
    assert_exact(stored, FIRST)
    with pytest.raises(KeyError, match="There is no unit 'z'"):
        stored.groups["z"]


def test_forecasts_for_a_known_group_and_for_a_new_one(stored):
    means, spreads, _ = exact(FIRST)
    known = stored.groups["c"].predictive(height, 2000, context={"time": [2.0]})
    assert known.mean() == pytest.approx(2 * means[3], abs=0.3 * spreads[3])
    assert known.std() == pytest.approx(np.hypot(2 * spreads[3], NOISE), rel=0.1)
    new = stored.for_group({"weight": 3.0}, prior=PRIOR).predictive(height, 2000, context={"time": [1.0]})
    assert new.mean() == pytest.approx(3 * means[0], abs=0.6 * spreads[0])
    assert new.std() == pytest.approx(np.linalg.norm([3 * spreads[0], BETWEEN, NOISE]), rel=0.1)
    with pytest.raises(InputError, match=r"group=\{'weight'"):
        stored.predictive(height)
    with pytest.raises(InputError, match="does not hold the prior's functions"):
        stored.for_group({"weight": 3.0})
    with pytest.raises(InputError, match="not the prior of the fit"):
        stored.with_rows(TABLE[FIRST:], prior={**PRIOR, "gain": Normal(0.0, 2.0)})


def test_a_cost_takes_parameters_of_both_levels_by_name(stored):
    means, spreads, _ = exact(FIRST)
    decision = mtsinfer.optimize(
        lambda x, slope, gain: (x - slope - gain) ** 2,
        {"x": (0, 6)},
        posterior=stored.groups["d"],
        budget=1500,
    )
    assert decision.x.item() == pytest.approx(means[0] + means[4], abs=0.4 * spreads[0])


def test_arviz_gets_a_dimension_for_the_groups(stored):
    pytest.importorskip("arviz")
    draws = stored.to_arviz().posterior
    assert draws["slope"].dims == ("chain", "draw", "group")
    assert draws["slope"].sel(group="c").mean() == pytest.approx(
        stored.groups.summary()["mean"]["c", "slope"], abs=0.01
    )


@pytest.mark.slow
def test_further_rows_need_no_simulator(stored):
    updated = stored.with_rows(TABLE[FIRST:], prior=PRIOR)
    assert list(updated.groups) == LABELS
    assert updated.diagnostics.ok
    assert_exact(updated, len(TABLE))
    with pytest.warns(CheckWarning, match="No run was like unit 'c' "):
        updated.with_rows({"unit": ["c"], "weight": [1.5], "time": [3.0], "height": [6.0]})


@pytest.mark.slow
def test_a_fit_resumes_as_if_it_had_not_stopped(tmp_path, monkeypatch):
    whole = fit()
    assert_exact(whole, FIRST)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mtsinfer.groups.sampling.Sampler.sample", stop)
        with pytest.raises(KeyboardInterrupt):
            fit(output_dir=tmp_path)
    resumed = fit(output_dir=tmp_path, resume=True)
    pd.testing.assert_frame_equal(resumed.groups.summary(), whole.groups.summary())
    pd.testing.assert_frame_equal(
        fit(output_dir=tmp_path, resume=True).groups.summary(), whole.groups.summary()
    )
    assert mtsinfer.compare({"one": whole, "other": resumed})["probability"].tolist() == [0.5, 0.5]
    assert pd.read_csv(tmp_path / "groups.csv")["unit"][:2].tolist() == ["'=1+1", "<b>x</b>"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Each unit" in page
    assert "<b>x" not in page
    code = f"import mtsinfer, sys; mtsinfer.load({str(STORED)!r}); assert 'lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.slow
def test_series_of_unequal_length_from_the_command_line(tmp_path, monkeypatch, no_page):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(
        "def walk(drift, rng):\n    return rng.normal(drift[:, None], 1, (len(drift), 4)).cumsum(1)\n"
    )
    lengths = np.array([4, 2, 3, 4, 1])
    ends = np.array([5.0, -1.0, 2.0, 0.5, 2.5])
    rows = [
        (f"w{at}", end * (step + 1) / n)
        for at, (n, end) in enumerate(zip(lengths, ends, strict=True))
        for step in range(n)
    ]
    pd.DataFrame(rows, columns=["walker", "place"]).to_csv("walks.csv", index=False)
    keys = (
        "simulator=model.py:walk observed=walks.csv by=walker budget=4000 method.effort=0.2 method.rounds=2"
    )
    assert (
        main(
            [
                *keys.split(),
                "prior.mean=Normal(0, 1)",
                "prior.drift=per_group(Normal(mean, 1))",
                "output_dir=out",
            ]
        )
        == 0
    )
    # A walk's last place is all that tells of its drift.
    precisions = 1 / (1 + 1 / lengths)
    spread = (1 + precisions.sum()) ** -0.5
    row = mtsinfer.load("out/posterior.safetensors").summary().loc["mean"]
    assert row["mean"] == pytest.approx(precisions @ (ends / lengths) * spread**2, abs=0.25 * spread)
    assert row["sd"] == pytest.approx(spread, rel=0.15)


@pytest.mark.slow
def test_without_per_group_each_group_has_its_own_posterior():
    table = pd.DataFrame({"site": list("aabbb"), "y": [1.0, 2.0, -1.0, -2.0, -1.0]})
    found = mtsinfer.fit_posterior(
        lambda theta: theta + torch.randn_like(theta),
        Normal(0.0, 1.0),
        table,
        by="site",
        budget=3000,
        options={"effort": 0.1},
    )
    assert list(found.groups) == ["a", "b"]
    assert found.summary()["mean"].tolist() == pytest.approx([1.0, -1.0], abs=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mtsinfer.errors.CheckWarning")
def test_the_page_on_groups(tmp_path, monkeypatch, hurry):
    monkeypatch.chdir(tmp_path)
    hurry(4000, effort=0.1, rounds=2)
    for limit, value in {
        "sampling._MOST_SWEEPS": 300,
        "errors._MOST_DRAWS": 200,
        "evidence._MOST_DRAWS": 6,
    }.items():
        monkeypatch.setattr(f"mtsinfer.groups.{limit}", value)
    names = {}
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/groups.md").read_text(encoding="utf-8"), re.DOTALL
    ):
        # Two patients' doses show as much as twelve.
        exec(block.replace("in posterior.groups\n", "in list(posterior.groups)[:2]\n"), names)
    # Levels are in proportion to the dose, and each patient's ninth sample was taken after about 12 hours.
    late = mtsinfer.simulators.theophylline_study()[8:20:10]
    doses = torch.cat(list(names["doses"].values())).numpy()
    assert doses == pytest.approx(5 * late["dose"] / late["level"], rel=0.2)
    assert names["known"].std() < names["new"].std()
    assert len(names["updated"].groups) == 13
