"""What the command can run. ``job: NAME`` calls ``NAME.run(config, folder)`` and prints what it returns."""
