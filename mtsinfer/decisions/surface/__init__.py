"""The default search, by response surfaces in a trust region."""
