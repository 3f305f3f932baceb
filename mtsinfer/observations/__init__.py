"""Observed data, from a file or from memory, as a ``(T, k)`` tensor."""

from mtsinfer.observations.shaping import as_observed, check_observed, read_observations

__all__ = ["as_observed", "check_observed", "read_observations"]
