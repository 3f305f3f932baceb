# @package _global_
# Maximum likelihood for your own LatentModel, with bounds.NAME=[LOW,HIGH]
defaults:
  - override /method: mts

job: mle
budget: 1000000
bounds: {}
context: null
