# The resolved configuration of an mtsinfer run.
job: posterior
observed:
  theta:
  - 1.0
  count: 10
columns: null
sheet: null
unit: null
decimal: null
missing: null
by: null
noise: null
constraint: null
table: null
likelihood: null
budget: 100
time_limit: null
seed: 0
output_dir: runs/a
resume: false
workers: 1
batched: true
summary: null
simulator:
  _target_: mtsinfer.simulators.GaussianLocation
prior:
  location: Normal(0, 1)
method:
  name: neural
  rounds: 1
  effort: 0.02
trainer:
  accelerator: auto
logger:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: logs
