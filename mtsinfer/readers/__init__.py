"""Files, DataFrames and arrays, read into the types of ``mtsinfer.data``."""

from mtsinfer.readers.shaping import as_observed, check_observed, read_observations

__all__ = ["as_observed", "check_observed", "read_observations"]
