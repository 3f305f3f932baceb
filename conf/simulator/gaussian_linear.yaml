_target_: mtsinfer.simulators.GaussianLinear
