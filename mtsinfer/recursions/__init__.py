"""Stochastic approximation: step sizes, projections, score trackers and budget splits."""
