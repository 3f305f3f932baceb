"""Opening a saved result."""

from typing import Any

from mtsinfer import storage
from mtsinfer.results import decision, estimate, posterior

_RESULTS: dict[str, Any] = {
    posterior.KIND: posterior.Posterior,
    estimate.KIND: estimate.Estimate,
    decision.KIND: decision.Decision,
}
# A likelihood trains posteriors, and so needs Lightning. These two kinds are imported only to open one.
_LATE = {"likelihood": 4, "grouped_posterior": 1}


def load(path: storage.PathLike) -> Any:
    """Open a saved posterior, estimate, decision or likelihood. No code of the user's or pickle is needed."""
    stored = storage.read(path, {each.KIND: each.VERSION for each in (posterior, estimate, decision)} | _LATE)
    if stored.kind == "likelihood":
        from mtsinfer.neural.learned import LearnedLikelihood

        return LearnedLikelihood.from_stored(stored)
    if stored.kind == "grouped_posterior":
        from mtsinfer.groups.posterior import GroupedPosterior

        return GroupedPosterior.from_stored(stored)
    return _RESULTS[stored.kind].from_stored(stored)
