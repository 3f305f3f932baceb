_target_: mtsinfer.simulators.GAndK
