# @package _global_
# Benchmark task: a narrow peak on a broad one
defaults:
  - override /simulator: gaussian_mixture
  - override /prior: gaussian_mixture

observed:
  theta: [2.0, -3.0]
