"""What the checks of all methods share, and the check of failed runs."""

from collections.abc import Mapping

from mtsinfer.diagnostics.verdicts import Check

# Travel counts from this fraction of the region's width.
NEGLIGIBLE_TRAVEL = 1e-4
# Beyond this share of failed runs at the decision, its cost is that of a minority.
_MANY_FAILURES = 0.5

STILL_MOVING = "The decision was still moving when the budget ended. Run again with start=decision.x."
RESPONDS = "The cost responds to the decision."


def check_failures(failures: Mapping[str, int], runs: int, share_at_decision: float) -> Check:
    if not failures:
        return Check("failures", "share at the decision", 0.0, "pass", "No run failed.")
    advice = (
        f"{sum(failures.values()):,} of {runs:,} runs failed, most often with this cause: "
        f"{max(failures, key=lambda cause: failures[cause])}."
    )
    if share_at_decision:
        advice += (
            " All means leave those runs out, so they are too low if the bad cases are the ones that fail."
        )
    verdict = share_at_decision > _MANY_FAILURES
    return Check(
        "failures", "share at the decision", share_at_decision, "fail" if verdict else "note", advice
    )
