"""Accuracy, speed and robustness of the fits to differentiable models."""
