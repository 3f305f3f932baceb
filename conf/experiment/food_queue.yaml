# @package _global_
# Cooking and packing times in a restaurant, from ten completion times
defaults:
  - override /simulator: food_queue
  - override /prior: food_queue

observed:
  _target_: mtsinfer.simulators.queues.paper_observation
  seed: 0

# This observation lies in the model's tail, where 10,000 simulations do not converge.
budget: ${unless_printed:${method.name},100000}
