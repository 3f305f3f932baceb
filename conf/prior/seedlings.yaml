density: Uniform(0.5, 10)
patchiness: Uniform(0.1, 1.5)
reach: Uniform(0.5, 5)
