_target_: mtsinfer.simulators.TwoMoons
