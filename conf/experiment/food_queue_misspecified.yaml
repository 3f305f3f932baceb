# @package _global_
# The restaurant, with data from a slower clerk than the model assumes
defaults:
  - override /simulator: food_queue
  - override /prior: food_queue

observed:
  _target_: mtsinfer.simulators.queues.paper_observation
  seed: 0
  clerk_shape: 5
  clerk_rate: 1.25
