theta_1: Uniform(-1, 1)
theta_2: Uniform(-1, 1)
