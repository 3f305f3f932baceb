cook_time: Uniform(0, 15)
pack_time: Uniform(0, 15)
