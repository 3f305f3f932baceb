# @package _global_
# Real data: a drug's levels in twelve patients, each with parameters of their own
simulator:
  _target_: mtsinfer.simulators.OralDose
prior:
  log_absorption: Normal(0, 1)
  log_volume: Normal(-1, 1)
  log_clearance: Normal(-3, 1)
  absorption_sd: HalfNormal(1)
  volume_sd: HalfNormal(0.5)
  clearance_sd: HalfNormal(0.5)
  absorption: per_group(LogNormal(log_absorption, absorption_sd))
  volume: per_group(LogNormal(log_volume, volume_sd))
  clearance: per_group(LogNormal(log_clearance, clearance_sd))

# For your own patients, give observed=FILE with the columns patient, dose, time and level.
observed:
  _target_: mtsinfer.simulators.theophylline_study
by: patient
context: [dose, time]
noise: normal
budget: 20000
