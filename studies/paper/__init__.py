"""The experiments of Li and Peng, sections 5.1 to 5.3.1."""
