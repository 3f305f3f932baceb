_target_: mtsinfer.simulators.GaussianMixture
