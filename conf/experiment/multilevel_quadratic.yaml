# @package _global_
# Five multilevel gradient estimators on a quadratic with a biased oracle (F.1)
job: compare
budget: 40_000
comparison:
  _target_: mtsinfer.decisions.examples.biased_quadratic.compare
  trials: 30
  variance_decay: 2
