"""Plots, the HTML page and the files of a run's folder, for a posterior or an estimate."""
