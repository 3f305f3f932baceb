_target_: mtsinfer.simulators.TaskTimes
tasks: 20
