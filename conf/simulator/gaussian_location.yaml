_target_: mtsinfer.simulators.GaussianLocation
