_target_: mtsinfer.simulation.external.ExternalProgram
command: ???
