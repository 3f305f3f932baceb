theta_1: Uniform(-10, 10)
theta_2: Uniform(-10, 10)
