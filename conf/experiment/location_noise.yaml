# @package _global_
# A nested MTS posterior for the paper's location + X
defaults:
  - override /simulator: location_noise
  - override /prior: gaussian_location
  - override /method: nested_mts

budget: 1000000
observed:
  theta: [1.0]
  count: 10
