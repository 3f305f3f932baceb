# @package _global_
# Benchmark task: an epidemic seen through ten samples of the population
defaults:
  - override /simulator: sir
  - override /prior: sir

observed:
  theta: [0.6, 0.17]
