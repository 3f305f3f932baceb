# @package _global_
# Maximum likelihood for daily returns in percent, with a lognormal volatility
defaults:
  - mle
  - override /simulator: scale_mixture

bounds:
  mu: [-.inf, .inf]
  sigma: [0.0, .inf]
  tau: [0.0, 3.0]
observed:
  theta: [0.05, 0.75, 0.5]
  count: 2000
