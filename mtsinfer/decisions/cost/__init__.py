"""The user's cost as a simulator: how it is called, and the runs that a search asks for."""
