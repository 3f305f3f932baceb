# @package _global_
# Five multilevel gradient estimators on regression with poisoned features (F.2)
job: compare
budget: 100_000
comparison:
  _target_: mtsinfer.decisions.examples.invariant_regression.compare
  loss: absolute
  trials: 6
  levels: [5, 7, 9]
  stopping: [0.6]
