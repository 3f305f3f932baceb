_target_: mtsinfer.simulators.LindleyQueue
arrival_rate: 0.5
