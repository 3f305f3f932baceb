# @package _global_
# Error against work for polynomial, geometric and superexponential sample sizes
job: compare
budget: 200_000
comparison:
  _target_: mtsinfer.decisions.examples.sampling_rates.compare
  trials: 10
