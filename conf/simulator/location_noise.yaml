_target_: mtsinfer.simulators.LocationNoise
