# @package _global_
# Shares of two assets and cash whose worth should end near a target
job: optimize
cost:
  _target_: mtsinfer.decisions.examples.portfolio.Portfolio
  assets: 2
# One share for each asset, and one for cash.
simplex: 3
levels: 6
start: null
budget: 4_000_000
method:
  name: multilevel
