"""Whether a neural fit can be trusted, and how far off it may be."""
