"""mtsinfer against the sbi package on tasks with reference posteriors."""
