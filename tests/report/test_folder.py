import csv
import json
import math

import numpy as np
import pandas as pd
import pytest
import torch

import mtsinfer
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.report.folder import write_results, write_summary


def strict(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_a_posteriors_files_agree_with_its_closed_form(make_posterior, tmp_path):
    checks = Diagnostics([Check("flow", "Pareto k", math.inf, "fail", "Raise the budget.")])
    mean, sd = np.array([1.7e9, -2e-6]), np.array([0.01, 1e-7])
    write_results(make_posterior(mean, np.diag(sd**2), diagnostics=checks), tmp_path)

    assert {path.name for path in tmp_path.iterdir()} == {
        "posterior.safetensors",
        "report.html",
        "samples.csv",
        "summary.json",
    }
    summary = strict(tmp_path / "summary.json")
    assert (np.abs(summary["estimate"] - mean) < 4 * sd / math.sqrt(50_000)).all()
    assert summary["estimate"] == list(mtsinfer.load(tmp_path / "posterior.safetensors").summary()["mean"])
    assert (summary["ok"], summary["checks"][0]["value"]) == (False, None)
    samples = pd.read_csv(tmp_path / "samples.csv")
    assert list(samples.columns) == summary["names"]
    np.testing.assert_allclose(samples.std(), sd, rtol=4 / math.sqrt(2 * len(samples)))


def test_an_estimates_samples_follow_its_covariance(make_estimate, tmp_path):
    covariance = np.array([[1e-12, 0.8], [0.8, 1e12]])
    write_results(make_estimate([1.0, 2.0], covariance), tmp_path)
    assert strict(tmp_path / "summary.json")["estimate"] == [1.0, 2.0]
    assert mtsinfer.load(tmp_path / "estimate.safetensors").theta.tolist() == [1.0, 2.0]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "samples.csv").cov(), covariance, rtol=0.07)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unknown", [math.nan, math.inf])
def test_an_estimate_without_a_standard_error_still_gets_its_files(make_estimate, tmp_path, unknown):
    write_results(make_estimate([1.0, 2.0], [[0.04, unknown], [unknown, unknown]]), tmp_path)
    assert strict(tmp_path / "summary.json")["table"]["stderr"] == [pytest.approx(0.2), None]
    assert pd.read_csv(tmp_path / "samples.csv").isna().all().tolist() == [False, True]


def test_names_that_start_like_a_formula_stay_text(make_posterior, tmp_path):
    risky, harmless = ["=1+1", "+a", "-b", "@c", "\t=d", " =e"], ['f,"g"\nh', "größe;=1"]
    write_results(make_posterior(torch.zeros(8), torch.eye(8), risky + harmless), tmp_path)
    with (tmp_path / "samples.csv").open(encoding="utf-8", newline="") as file:
        header, first = next(rows := csv.reader(file)), next(rows)
    assert header == [f"'{name}" for name in risky] + harmless
    assert len(first) == 8
    assert strict(tmp_path / "summary.json")["names"] == risky + harmless


def test_any_summary_is_strict_json(tmp_path):
    write_summary(tmp_path, {"a": torch.tensor([1.0, math.nan]), "b": {1: (np.float32(2), -math.inf)}})
    summary = strict(tmp_path / "summary.json")
    assert (summary["version"], summary["a"], summary["b"]) == (1, [1.0, None], {"1": [2.0, None]})
