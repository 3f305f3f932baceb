import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.report.wording import candidate_rows, failed_runs, reading, rounded, verdict
from mtsinfer.results.record import Standing


@pytest.mark.parametrize(
    ("verdicts", "level", "words"),
    [
        (["pass", "pass"], "pass", "All 2 checks passed"),
        (["pass", "fail", "note", "skipped"], "fail", "1 of 3 checks failed"),
        (["pass", "note"], "note", "1 note to read"),
        (["pass", "skipped", "skipped"], "pass", "2 checks could not be run"),
        (["skipped"], "skipped", "unchecked"),
        ([], "skipped", "unchecked"),
    ],
)
def test_the_verdict_counts_only_checks_that_ran(verdicts, level, words):
    overall = verdict(Diagnostics(Check(str(at), "m", 1.0, each, "") for at, each in enumerate(verdicts)))
    assert overall.level == level
    assert words in overall.headline


@given(st.floats(-1e10, 1e10), st.floats(-12, 12))
def test_rounding_loses_under_a_hundredth_of_the_spread(ratio, power):
    spread = 10**power
    assert abs(float(rounded(ratio * spread, spread)) - ratio * spread) <= 0.01 * spread


def test_rounding_is_short_and_names_what_is_missing():
    assert [rounded(value, 0.25) for value in (1.23456, -1e-9, math.nan)] == ["1.235", "0.000", "n/a"]
    assert rounded(2.5, math.nan) == "2.5"


def test_failed_runs_are_counted_by_cause(make_record):
    assert failed_runs(make_record(failures={"nan": 0})) == ""
    text = failed_runs(make_record(failures={"nan": 12, "timeout": 3}))
    assert text == "15 of 1,000 simulations failed: nan (12), timeout (3)."


def test_what_was_used_is_said_by_kind_and_every_candidate_is_listed(make_record):
    tried = [
        Standing("series", 0.5, -0.01, 0.002),
        Standing("statistics", 0.3, -0.05, 0.01),
        Standing("series_2", 0.2, -0.02, 0.004),
        Standing("smooth_normal", 0.0, -0.9, 0.05),
    ]
    record = make_record(candidates=tried)
    (sentence,) = reading(record)
    assert "series (70%); and from learned statistics of the data (30%)." in sentence
    assert [(row[0], *row[2:]) for row in candidate_rows(record)[2:]] == [
        ("series_2", "20%", "-0.020 ± 0.004"),
        ("smooth_normal", "0%", "-0.900 ± 0.050"),
    ]
