defaults:
  - _self_
  - simulator: null
  - prior: null
  - method: neural
  - trainer: auto
  - logger: csv
  - executor: null
  - experiment: food_queue
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

job: posterior
observed: null
columns: null
sheet: null
unit: null
decimal: null
encoding: null
missing: null
failed: null
periodic: null
by: null
noise: null
robust: false
constraint: null
table: null
likelihood: null
budget: ${default:budget}
precision: null
time_limit: null
seed: 0
output_dir: null
resume: false
workers: 1
batched: true
summary: null

# Hydra writes its own files before a run can be refused, so it is kept out of the run's folder.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${if_launched:${hydra.launcher._target_},runs/launcher/${now:%Y-%m-%d_%H-%M-%S}}
    subdir: .
  job:
    name: mtsinfer
    chdir: false
