# @package _global_
# Maximum likelihood for the paper's X1 + scale * X2
defaults:
  - mle
  - override /simulator: scale_noise

bounds:
  scale: [0.5, 2.0]
observed:
  theta: [1.0]
  count: 100
