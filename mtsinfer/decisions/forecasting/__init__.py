"""Forecasts of a Markov chain from short runs."""
