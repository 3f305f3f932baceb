# @package _global_
# Benchmark task: a simple likelihood whose posterior has four modes
defaults:
  - override /simulator: slcp
  - override /prior: slcp

observed:
  theta: [0.5, -1.5, 1.2, -1.0, 0.6]
