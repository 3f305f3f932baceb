"""How a fit grows until its error is as small as was asked, and what it says if a ceiling comes first."""

from mtsinfer.diagnostics.misspecification import MODEL_FIRST
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.neural.plan import Stage, check_runs

# The first posterior has _FIRST_RUNS / precision² runs, within these limits. An easy problem needs no more.
_FIRST_RUNS = 60
_FEWEST_FIRST = 1000
_MOST_FIRST = 10_000
# Errors fall about like 1 / √runs. A stage aims at this share of the precision, so that it is likely the
# last.
_AIM = 0.85
# It multiplies the runs by a factor in this range. Less would not repay its training, and an error that
# calls for more is too rough to go by.
_LEAST_GROWTH = 2.0
_MOST_GROWTH = 6.0
# What is left under a ceiling is not worth a stage if it adds less than this share.
_WORTH_A_STAGE = 0.25
# Without a budget, the runs hold no more values than this. They take 400 MB, before training copies them.
_MOST_VALUES = 50_000_000


def first_budget(precision: float) -> int:
    return round(min(max(_FIRST_RUNS / precision**2, _FEWEST_FIRST), _MOST_FIRST))


def runs_in_memory(width: int) -> int:
    """How many runs of this many values a fit holds, unless it is given a budget."""
    return _MOST_VALUES // width


def further_stage(error: float, precision: float, spent: int, ceiling: int) -> Stage | None:
    """The next round of a fit that has ``spent`` so many runs, if it needs one and there is room."""
    if error <= precision:
        return None
    growth = min(max((error / (_AIM * precision)) ** 2, _LEAST_GROWTH), _MOST_GROWTH)
    total = round(growth * spent)
    # A remainder that is too small for a stage of its own goes into this one.
    more = (ceiling if total * (1 + _WORTH_A_STAGE) > ceiling else total) - spent
    if more < _WORTH_A_STAGE * spent:
        return None
    checks = check_runs(more)
    return Stage(more - checks, checks)


def check_precision(error: float, precision: float, spent: int, limit: str, misfit: bool = False) -> Check:
    """``limit`` names the option that ends the fit. After a ``misfit`` the remedy is the model instead."""
    measure = "largest mc_error, in posterior sds"
    if error <= precision:
        return Check("precision", measure, error, "pass", f"It reached {precision:g} with {spent:,} runs.")
    needed = float(f"{spent * max((error / precision) ** 2, _LEAST_GROWTH):.2g}")
    found = (
        f"The fit reached its ceiling at {spent:,} runs, with an error of {error:.3g} and not {precision:g}."
    )
    remedy = MODEL_FIRST if misfit else f"That may take {needed:,.0f} runs: give a larger {limit}."
    return Check("precision", measure, error, "note", f"{found} {remedy}")
