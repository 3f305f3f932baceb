"""The candidates for the likelihood, and the contract that they meet."""
