"""The problems behind the shipped experiments."""
