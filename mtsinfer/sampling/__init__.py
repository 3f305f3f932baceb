"""From a density that can be evaluated to one that can be drawn from."""
