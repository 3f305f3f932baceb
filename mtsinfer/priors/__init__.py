"""One interface over the ways to state a prior."""

from mtsinfer.priors.prior import Prior
from mtsinfer.priors.reading import as_prior

__all__ = ["Prior", "as_prior"]
