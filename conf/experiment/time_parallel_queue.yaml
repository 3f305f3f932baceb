# @package _global_
# A queue's mean length after 20 slots, from short runs side by side
job: forecast
step:
  _target_: mtsinfer.decisions.examples.slotted_queue.SlottedQueue
  horizon: ${horizon}
  capacity: 20
initial: 0
values: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20]
horizon: 20
window: null
budget: 1_000_000
method:
  name: adaptive
