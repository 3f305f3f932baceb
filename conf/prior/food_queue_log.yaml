order_rate: Uniform(0.1, 0.8)
cook_time: Uniform(0, 15)
pack_time: Uniform(0, 15)
