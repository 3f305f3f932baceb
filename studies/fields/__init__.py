"""Measurements of fits to fields."""
