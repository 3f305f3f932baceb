_target_: mtsinfer.simulators.Sir
