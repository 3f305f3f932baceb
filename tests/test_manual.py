"""The README's and the manual's examples run as written."""

import re
from pathlib import Path

import numpy as np
import pytest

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
def test_the_readme():
    names = run_examples("README.md")
    assert "shape" in Path("report.html").read_text(encoding="utf-8")
    assert names["posterior"].names == ["cook_time", "pack_time"]
    assert names["decision"].x.tolist() == [2]


@pytest.mark.slow
def test_the_page_on_posteriors():
    names = run_examples("docs/posteriors.md")
    for name in ("posterior", "updated", "from_table", "from_loop"):
        assert float(names[name].mean) == pytest.approx(0.65, abs=0.3 * 6**-0.5)


@pytest.mark.slow
def test_the_page_on_priors():
    # One server cannot finish 220 jobs within the constraint, and two hardly can.
    assert run_examples("docs/priors.md")["posterior"].probabilities()["servers"].get("1", 0) < 0.01


@pytest.mark.slow
def test_the_page_on_likelihoods():
    names = run_examples("docs/likelihoods.md")
    assert names["table"]["probability"]["3 cooks"] > 0.9
    # The expected cost is 20 scale² − 48 scale + 36.
    assert names["decision"].x.item() == pytest.approx(1.2, abs=0.1)


@pytest.mark.slow
def test_the_page_on_costly_simulators():
    assert run_examples("docs/costly-simulators.md")["posterior"].mean[1].item() == pytest.approx(
        0.5, abs=0.03
    )


def test_the_page_on_differentiable_models():
    names = run_examples("docs/differentiable-models.md")
    for fit, truth in ((names["estimate"], [3.0, 1.5]), (names["line"], [2.0, 0.5])):
        assert fit.diagnostics.ok
        assert ((fit.theta - fit.theta.new_tensor(truth)).abs() < 4 * fit.stderr).all()
    assert names["posterior"].diagnostics.ok
    assert ((names["posterior"].mean - names["estimate"].theta).abs() < names["estimate"].stderr).all()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    assert all(getattr(mtsinfer, name) and name in manual for name in mtsinfer.__all__)
