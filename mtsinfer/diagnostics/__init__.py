"""Checks, as numbers and verdicts."""
