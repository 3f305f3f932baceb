"""Opening a saved result."""

from mtsinfer import storage
from mtsinfer.results import estimate, posterior


def load(path: storage.PathLike) -> "posterior.Posterior | estimate.Estimate":
    """Open a saved posterior or estimate. Neither the simulator's code nor pickle is needed."""
    stored = storage.read(path, {posterior.KIND: posterior.VERSION, estimate.KIND: estimate.VERSION})
    result = posterior.Posterior if stored.kind == posterior.KIND else estimate.Estimate
    return result.from_stored(stored)
