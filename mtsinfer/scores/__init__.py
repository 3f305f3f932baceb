"""Estimators of a density and its gradient."""
