"""Whether to trust the default search: what its trail, its profiles and its short list say."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from mtsinfer.decisions.checks import NEGLIGIBLE_TRAVEL, RESPONDS, STILL_MOVING
from mtsinfer.diagnostics.verdicts import Check
from mtsinfer.results.decision import Alternative, Limit

# A trust region is still on its way if this many last steps were as long as allowed...
_LAST_STEPS = 4
# ...and kept to one direction, so that their net travel is this share of the distance covered.
_STRAIGHT = 0.7
# The chance that noise alone makes some stop of the profiles look cheaper, were it normal.
_FALSE_ALARM = 0.001
# The least saving that counts, as a share of the profiles' typical rise.
_WORTHWHILE = 0.05
# Another basin is worth a note from this chance of being the best.
_CONTENDER = 0.05


def check_trail(trail: Sequence[tuple[np.ndarray, float, bool]]) -> Check:
    """The trust region should have come to rest."""
    if len(trail) <= _LAST_STEPS:
        advice = "There were too few iterations to tell." if trail else "Every decision was compared."
        return Check("settled", "drift", None, "skipped" if trail else "pass", advice)
    moves = np.diff([centre for centre, _, _ in trail[-_LAST_STEPS - 1 :]], axis=0)
    travel = float(np.linalg.norm(moves.sum(0)))
    hurried = travel > NEGLIGIBLE_TRAVEL and all(longest for _, _, longest in trail[-_LAST_STEPS:])
    drift = travel / float(np.linalg.norm(moves, axis=1).sum()) if hurried else 0.0
    if drift > _STRAIGHT:
        return Check("settled", "drift", drift, "fail", STILL_MOVING)
    return Check("settled", "drift", drift, "pass", "The search came to rest.")


def check_response(profiles: Sequence[Tensor], names: Sequence[str]) -> Check:
    """No output may be exactly the same from bound to bound."""
    if not profiles:
        return Check("moved", "idle entries", None, "skipped", "The budget is too small to tell.")
    means = [profile[:, 1 : (1 + profile.shape[1]) // 2] for profile in profiles]
    idle = [name for name, rows in zip(names, means, strict=True) if (rows == rows[0]).all()]
    if idle:
        advice = (
            f"The cost does not respond to {', '.join(idle)}, so any value there is as good. Check the cost."
        )
        return Check("moved", "idle entries", len(idle), "fail", advice)
    return Check("moved", "idle entries", 0, "pass", RESPONDS)


def check_lowest(profiles: Sequence[Tensor], runs: int, names: Sequence[str]) -> Check:
    """Without limits, no stop on a profile may be clearly cheaper than the decision."""
    if runs < 2:
        return Check("lowest", "saving", None, "skipped", "The budget is too small to tell.")
    table = torch.cat(list(profiles))
    axes = [axis for axis, profile in enumerate(profiles) for _ in profile]
    savings = -table[:, 1]
    errors = table[:, 2]
    clear = savings > -stdtrit(runs - 1, _FALSE_ALARM / len(table)) * errors
    clear &= savings > _WORTHWHILE * savings[savings != 0].abs().nanmedian()
    if not clear.any():
        return Check("lowest", "saving", 0.0, "pass", "No change of one coordinate was found to be better.")
    row = int(savings.where(clear, 0.0).argmax())
    advice = (
        f"The cost is lower with {names[axes[row]]} = {float(table[row, 0]):.6g}. Run again from there with "
        "start=, or raise the budget."
    )
    return Check("lowest", "saving", float(savings[row]), "fail", advice)


def check_choice(
    alternatives: Sequence[Alternative], limits: Sequence[Limit], confidence: float, searched: bool
) -> list[Check]:
    checks = [_check_rivals([each for each in alternatives if each.role == "rival"])] if searched else []
    return [*checks, _check_limits(limits, confidence)] if limits else checks


def _check_rivals(rivals: Sequence[Alternative]) -> Check:
    chance = sum(each.chance_best for each in rivals)
    if chance > _CONTENDER:
        advice = "The optimum of another basin may be as good. See decision.rivals."
        return Check("rivals", "chance", chance, "note", advice)
    advice = "The other basins that were found are worse." if rivals else "No other basin was found."
    return Check("rivals", "chance", chance if rivals else None, "pass", advice)


def _check_limits(limits: Sequence[Limit], confidence: float) -> Check:
    unmet = [each for each in limits if not each.met]
    values = "; ".join(f"{each.name} is {each.mean:.4g} against {each.limit:.4g}" for each in unmet)
    if any(each.lower > each.limit for each in unmet):
        advice = (
            f"No decision was found that meets the limits. At the nearest, {values}. Relax the limits "
            "or widen the bounds."
        )
    elif unmet:
        advice = (
            f"The runs cannot show that the limits are met: {values}. Raise the budget or relax the limits."
        )
    else:
        advice = f"Fresh runs show with {100 * confidence:g}% confidence that every limit is met."
        return Check("limits", "unmet", 0, "pass", advice)
    return Check("limits", "unmet", len(unmet), "fail", advice)
