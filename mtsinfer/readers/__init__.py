"""Files, DataFrames and arrays, read into the types of ``mtsinfer.data``."""

from mtsinfer.readers.files import read_observations

__all__ = ["read_observations"]
