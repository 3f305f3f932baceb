# @package _global_
# Maximum likelihood for a queue's service time, from successive times in system
defaults:
  - mle
  - override /simulator: lindley_queue

bounds:
  log_mean: [-3.0, 3.0]
  log_sd: [0.05, 3.0]
observed:
  _target_: mtsinfer.simulators.latent_models.queue_observations
  theta: [0.0, 0.6]
  count: 200
  seed: 0
