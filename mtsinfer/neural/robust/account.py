"""What a robust fit tells of the values and the statistics that it set aside."""

from collections.abc import Sequence

from mtsinfer.diagnostics.misspecification import LEVEL, MEASURE, NAME
from mtsinfer.diagnostics.verdicts import Check, Diagnostics
from mtsinfer.results.record import FitRecord

_NAME = "set_aside"
_MEASURE = "values and features set aside"
_NOT_EXACT = "This is no longer the exact posterior of the stated model."
# The check names so many of each kind. The notes have all, up to _MOST_NOTED.
_MOST_NAMED = 10
_MOST_NOTED = 500


def record_set_aside(
    record: FitRecord, values: Sequence[str], unmatched: Sequence[str] = (), used: Sequence[str] = ()
) -> None:
    """Put the check first, and add in full the lists that it has to cut short.

    Args:
        used: the statistics that stood in for the data, if any did. The ``unmatched`` ones were let go.
    """
    record.diagnostics = Diagnostics([_check(values, unmatched, used), *record.diagnostics.values()])
    for kind, names in {"values": values, "features": unmatched}.items():
        if len(names) > _MOST_NAMED:
            record.notes = (*record.notes, f"The {kind} set aside are {_listed(names, _MOST_NOTED)}.")


def check_statistics(chance: float | None, unmatched: Sequence[str]) -> Check:
    """The check of misspecification for a fit to statistics. No ``chance`` is known from too few runs."""
    if chance is None:
        return Check(
            NAME, MEASURE, None, "skipped", "Too few runs succeeded near the posterior to compare with."
        )
    if chance >= LEVEL:
        return Check(NAME, MEASURE, chance, "pass", "The simulator reproduces the statistics that were kept.")
    advice = f"Though they were kept, the simulator does not reproduce {_listed(unmatched)}. Check the model."
    return Check(NAME, MEASURE, chance, "fail", advice)


def _check(values: Sequence[str], unmatched: Sequence[str], used: Sequence[str]) -> Check:
    if not values and not used:
        return Check(_NAME, _MEASURE, 0, "pass", "Nothing was set aside, so the fit is to all of the data.")
    sentences = [_NOT_EXACT]
    if values:
        sentences.append(f"The model cannot have given these values, which were left out: {_listed(values)}.")
    if used:
        sentences.append(
            f"The model does not fit the data as a whole, so the fit is only to {_listed(used, len(used))}."
        )
    if unmatched:
        sentences.append(f"With those, it cannot reproduce {_listed(unmatched)}.")
    return Check(_NAME, _MEASURE, len(values) + len(unmatched), "note", " ".join(sentences))


def _listed(names: Sequence[str], most: int = _MOST_NAMED) -> str:
    return "; ".join(names[:most]) + f"; and {len(names) - most} more" * (len(names) > most)
