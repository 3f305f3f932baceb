"""The likelihood of a field: one law for all cells, given θ and the cells before them in reading order."""
