"""Studies of logs, whose number of events varies from run to run."""
