"""The searches that follow an estimated gradient."""
