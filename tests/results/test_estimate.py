import subprocess
import sys
from pathlib import Path

import pytest
import torch

from mtsinfer import Estimate, load

VERSION_1 = Path(__file__).parents[1] / "data" / "estimate_v1.safetensors"


def test_opens_version_1():
    """The file is a fit of ScaleNoise to (−2, 1, 3, −1), whose MLE is √2.75."""
    estimate = load(VERSION_1)
    assert isinstance(estimate, Estimate)
    row = estimate.summary().loc["scale"]
    assert list(row.index) == ["estimate", "stderr", "mc_error", "2.5%", "97.5%"]
    assert row["estimate"] == pytest.approx(2.75**0.5, abs=1e-2)
    assert row["97.5%"] - row["2.5%"] == pytest.approx(3.92 * row["stderr"], rel=1e-3)
    assert estimate.diagnostics["convergence"].ok


def test_saves_what_it_loads(tmp_path):
    estimate = load(VERSION_1)
    estimate.save(tmp_path / "copy.safetensors")
    copy = load(tmp_path / "copy.safetensors")
    assert repr(copy) == repr(estimate)
    assert torch.equal(copy.covariance, estimate.covariance)


def test_a_tilde_stands_for_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    load(VERSION_1).save("~/copy.safetensors")
    assert (tmp_path / "copy.safetensors").is_file()
    assert load("~/copy.safetensors").names == ["scale"]


def test_shows_itself(tmp_path):
    estimate = load(VERSION_1)
    estimate.report(tmp_path / "report.html")
    assert "scale" in (tmp_path / "report.html").read_text()
    assert "scale" in estimate._repr_html_()
    assert estimate.plot().axes


@pytest.mark.slow
def test_loading_needs_no_lightning():
    code = "import sys, mtsinfer; mtsinfer.load(sys.argv[1]); assert 'lightning' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, VERSION_1], check=True)
