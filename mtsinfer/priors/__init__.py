"""One interface over the ways to state a prior: torch and scipy distributions, alone or by name."""

from mtsinfer.priors.prior import Prior, as_prior

__all__ = ["Prior", "as_prior"]
