"""The table of scenarios, the laws that generate one, and the reading of files. NumPy only."""
