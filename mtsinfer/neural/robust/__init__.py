"""``robust=True``: fitting what the model can reproduce, and saying what it cannot."""
