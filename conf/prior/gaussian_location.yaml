location: Normal(0, 1)
