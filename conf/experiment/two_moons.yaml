# @package _global_
# Benchmark task: a posterior of two thin crescents
defaults:
  - override /simulator: two_moons
  - override /prior: two_moons

observed:
  theta: [-0.4, -0.2]
