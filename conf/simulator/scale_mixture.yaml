_target_: mtsinfer.simulators.ScaleMixture
