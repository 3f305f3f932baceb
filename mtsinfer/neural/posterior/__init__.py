"""The slow timescale: from a likelihood to the posterior flow."""
