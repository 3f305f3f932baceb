# @package _global_
# Benchmark task: ten normal means
defaults:
  - override /simulator: gaussian_linear
  - override /prior: gaussian_linear

observed:
  theta: [-0.45, -0.35, -0.25, -0.15, -0.05, 0.05, 0.15, 0.25, 0.35, 0.45]
