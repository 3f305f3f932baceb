import re
import runpy
import shutil
from pathlib import Path

import pytest

import mtsinfer
from mtsinfer.seeding import seeded

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.slow
def test_the_guide_runs_as_written_and_finds_the_stated_parameters(hurry):
    hurry(3000)
    contents = *blocks("guide.md", "csv"), *blocks("guide.md", "python")[:2]
    for name, content in zip(("desk.csv", "desk.py", "fit.py"), contents, strict=True):
        Path(name).write_text(content)
    runpy.run_path("fit.py")
    summary = mtsinfer.load("runs/desk/posterior.safetensors").summary()
    assert ((summary["mean"] - [12, 6]).abs() < 3 * summary["sd"]).all()
    # The counts alone, some 480 arrivals in 40 hours, give the rate a standard deviation of 0.55.
    assert 0.35 < summary["sd"]["arrivals_per_hour"] < 0.75
    assert "service_minutes" in Path("runs/desk/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_simulator_pages_example_finds_its_parameters(hurry):
    hurry(2000)
    names = {}
    with seeded(0):
        exec("\n".join(blocks("simulators.md", "python")), names)
    summary = names["posterior"].summary()
    assert ((summary["mean"] - [2, 1]).abs() < 3 * summary["sd"]).all()
    assert summary["sd"]["delay"] < 0.15


@pytest.mark.slow
def test_the_guides_second_part_finds_the_stated_parameters(hurry):
    hurry(1500)
    shutil.copy(DOCS / "desk-log.csv", ".")
    names = {}
    exec(blocks("guide.md", "python")[2], names)
    summary = names["posterior"].summary()
    assert ((summary["mean"] - [14, 6, 0.5]).abs() < 3 * summary["sd"]).all()
    # Seeing all 150 or so services would give their mean a standard deviation of 0.25.
    assert 0.18 < summary["sd"]["service_minutes"] < 0.4


@pytest.mark.slow
def test_the_series_pages_examples_find_their_parameters(hurry):
    hurry(3000, effort=0.15)
    names = {}
    exec("\n".join(blocks("series.md", "python")), names)
    for name, truth in (("posterior", [0.7, 0.5]), ("population", [-2, 0.3])):
        summary = names[name].summary()
        assert ((summary["mean"] - truth).abs() < 3 * summary["sd"]).all()
        assert (summary["sd"] < 0.12).all()


def test_the_file_pages_example_gives_what_it_says():
    *setup, last = blocks("files.md", "python")[0].strip().splitlines()
    names = {}
    exec("\n".join(setup), names)
    assert eval(last, names).tolist() == eval(last.partition("#")[2])
