_target_: mtsinfer.simulators.Slcp
