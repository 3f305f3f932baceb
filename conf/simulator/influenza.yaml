_target_: mtsinfer.simulators.Influenza
