# @package _global_
# Real data: an influenza outbreak at a boarding school in 1978
defaults:
  - override /simulator: influenza
  - override /prior: influenza

# Boys in bed on 14 successive days, of 763. "Influenza in a boarding school", British Medical Journal,
# 4 March 1978.
observed: [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]

# At 10,000 simulations a mean can be 0.4 posterior standard deviations off.
budget: 40000
