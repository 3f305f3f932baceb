# @package _global_
# Maximum likelihood for the g-and-k distribution
defaults:
  - mle
  - override /simulator: g_and_k

bounds:
  a: [0.0, 10.0]
  b: [0.0, 10.0]
  g: [0.0, 10.0]
  k: [0.0, 10.0]
observed:
  theta: [3.0, 1.0, 2.0, 0.5]
  count: 1000
