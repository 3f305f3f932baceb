# @package _global_
# Choices and response times of 30 participants, each with their own slope and boundary
defaults:
  - override /simulator: diffusion

prior:
  drift: Normal(0, 1)
  start: Uniform(0.2, 0.8)
  delay: Uniform(0.1, 0.6)
  log_slope: Normal(1, 0.5)
  log_boundary: Normal(0.3, 0.3)
  slope_sd: HalfNormal(0.4)
  boundary_sd: HalfNormal(0.25)
  slope: per_group(LogNormal(log_slope, slope_sd))
  boundary: per_group(LogNormal(log_boundary, boundary_sd))

# Simulated with drift 0, start 0.5, delay 0.3, log_slope 1.1, log_boundary 0.41, slope_sd 0.3 and boundary_sd 0.2.
# For your own trials, give observed=FILE with the columns participant, strength, light and seconds.
observed:
  _target_: mtsinfer.simulators.participants.diffusion_trials
  participants: 30
  trials: 40
by: participant
context: [strength]
budget: 100000
