_target_: mtsinfer.simulators.FoodQueueDay
