name: multilevel
