"""The command line. Nothing outside this package knows Hydra."""
