# @package _global_
# Maximum likelihood for the time of one task, from totals of 20 tasks
defaults:
  - mle
  - override /simulator: task_times

bounds:
  log_mean: [-3.0, 3.0]
  log_sd: [0.05, 2.0]
observed:
  theta: [0.0, 0.8]
  count: 200
