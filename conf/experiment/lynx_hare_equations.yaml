# @package _global_
# The same pelts, from equations without noise and a model of the measurement
defaults:
  - lynx_hare

simulator:
  _target_: mtsinfer.simulators.LynxHareEquations
prior:
  hare_noise: null
  lynx_noise: null
noise: lognormal
budget: 2000
