# @package _global_
# The density and patches of seedlings, from their counts on a map of 24 × 24 plots
defaults:
  - override /simulator: seedlings
  - override /prior: seedlings

# For your own counts, give observed=FILE and the number of its rows as simulator.side.
observed:
  theta: [4, 0.8, 2]
budget: 4000
