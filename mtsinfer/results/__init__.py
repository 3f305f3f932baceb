"""Posteriors, estimates and their files."""
