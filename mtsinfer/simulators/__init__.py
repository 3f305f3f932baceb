"""Models that ship with mtsinfer."""
