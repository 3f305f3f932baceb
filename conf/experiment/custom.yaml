# @package _global_
# Your own simulator, prior and observations; nothing is filled in
job: posterior
