"""The measurements behind docs/decisions-results.md."""
