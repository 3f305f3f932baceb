# @package _global_
# The restaurant's rate of orders and its times, from the log of a whole day
defaults:
  - override /simulator: food_queue_log
  - override /prior: food_queue_log

observed:
  theta: [0.4, 4.0, 1.2]
