"""Outputs, parameters and context on the scales of the networks."""
