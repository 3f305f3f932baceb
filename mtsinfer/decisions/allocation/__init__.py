"""Splitting a budget between data and simulation."""
