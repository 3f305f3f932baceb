# @package _global_
# The mean of ten normal observations, whose posterior has a closed form
defaults:
  - override /simulator: gaussian_location
  - override /prior: gaussian_location

observed:
  theta: [1.0]
  count: 10
