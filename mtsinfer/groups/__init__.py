"""Groups with parameters of their own: one likelihood for all, and chains over both levels."""
