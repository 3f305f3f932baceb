# @package _global_
# More data or more simulation, for choosing between two service counters
job: allocate
budget: 5000
pilot:
  systems:
    - mtsinfer.decisions.examples.two_counters:one_server
    - mtsinfer.decisions.examples.two_counters:two_servers
  observed:
    _target_: mtsinfer.decisions.examples.two_counters.service_times
    count: 200
# The cost of a sample for the first system, for the second, and for both at once.
data:
  costs: [1, 1, 1.8]
simulation:
  costs: [0.1, 0.2, 0.3]
# The least difference in the mean stay that matters; null takes the pilot's estimate.
gap: 0.05
