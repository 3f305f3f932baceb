"""The fast timescale: how a network is trained, and for how long."""
