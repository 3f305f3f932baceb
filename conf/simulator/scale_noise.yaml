_target_: mtsinfer.simulators.ScaleNoise
