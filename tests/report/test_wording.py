import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.report.wording import failed_runs, rounded, verdict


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
