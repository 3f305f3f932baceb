"""The README's and the manual's examples run as written."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mtsinfer

ROOT = Path(__file__).parents[1]


def run_examples(page):
    text, names = (ROOT / page).read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    return names


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The examples' simulators draw from NumPy's global state, also outside a fit.
    np.random.seed(0)


@pytest.mark.slow
def test_the_readme(hurry):
    hurry(100_000, effort=0.1, rounds=4)
    names = run_examples("README.md")
    assert ">scale<" in Path("report.html").read_text(encoding="utf-8")
    assert names["posterior"].names == ["cook_time", "pack_time"]
    assert names["decision"].x.tolist() == [2]


@pytest.mark.slow
def test_the_page_on_posteriors(hurry):
    hurry(6000, effort=0.5, rounds=2)
    names = run_examples("docs/posteriors.md")
    first = list(names["observed"])
    both = first + names["updated"].record.observed.flatten().tolist()
    for name, data, runs in [
        ("posterior", first, 2000),
        ("updated", both, 2000),
        ("precise", first, names["precise"].record.simulations),
        ("from_table", first, 1000),
        ("from_loop", first, 1500),
    ]:
        # With a standard normal prior and unit noise, the posterior is N(Σ y / (N + 1), 1 / (N + 1)).
        sd = (len(data) + 1) ** -0.5
        # N observations and n runs leave an error of about √(N / n) sds. Ignoring an update moves the sd 22%.
        error = sd * (len(data) / runs) ** 0.5
        row = names[name].summary().iloc[0]
        assert row["mean"] == pytest.approx(sum(data) * sd**2, abs=4 * error), name
        assert row["sd"] == pytest.approx(sd, abs=4 * error / 2**0.5), name


@pytest.mark.slow
def test_the_page_on_priors(hurry):
    hurry(3000)
    posterior = run_examples("docs/priors.md")["posterior"]
    servers, _, slow, fast = posterior.sample((10_000,)).T
    # One server cannot finish 220 jobs within the constraint, and two hardly can.
    assert (servers == 1).double().mean() < 0.01
    assert (slow + fast < 12).all()
    # The 150 slow jobs fix their expected number to within its square root.
    assert (8 * servers * slow).mean().item() == pytest.approx(150, abs=150**0.5)


@pytest.mark.slow
def test_the_page_on_likelihoods(hurry):
    hurry(5000, effort=0.1)
    names = run_examples("docs/likelihoods.md")
    assert names["table"]["probability"]["3 cooks"] > 0.9
    # The expected cost is 20 scale² − 48 scale + 36.
    assert names["decision"].x.item() == pytest.approx(1.2, abs=0.1)


@pytest.mark.slow
def test_the_page_on_costly_simulators(hurry):
    hurry(500, effort=0.3, rounds=5)
    names = run_examples("docs/costly-simulators.md")
    # With lognormal noise the model is a straight line in the logs, so least squares gives the rate.
    line = stats.linregress(names["hours"], np.log(names["measured"]))
    rate = names["posterior"].summary().loc["rate"]
    assert rate["mean"] == pytest.approx(-line.slope, abs=line.stderr)
    # Eight values leave the noise's size uncertain, which widens the posterior beyond the regression's error.
    assert line.stderr < rate["sd"] < 2 * line.stderr


@pytest.mark.slow
def test_the_page_on_differentiable_models():
    names = run_examples("docs/differentiable-models.md")
    for fit, truth in ((names["estimate"], [3.0, 1.5]), (names["line"], [2.0, 0.5])):
        assert fit.diagnostics.ok
        assert ((fit.theta - fit.theta.new_tensor(truth)).abs() < 4 * fit.stderr).all()
    assert names["posterior"].diagnostics.ok
    assert ((names["posterior"].mean - names["estimate"].theta).abs() < names["estimate"].stderr).all()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert all(callable(getattr(mtsinfer, name)) for name in mtsinfer.__all__)
    # As code, since "load" and "compare" are also plain words.
    assert [name for name in mtsinfer.__all__ if not re.search(rf"(`|mtsinfer\.){name}\b", manual)] == []
