_target_: mtsinfer.simulators.Seedlings
side: 24
