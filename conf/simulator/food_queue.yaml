_target_: mtsinfer.simulators.FoodQueue
