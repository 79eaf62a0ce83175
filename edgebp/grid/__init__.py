"""Buses, branches, readings, the measurement model, and the files that they come from."""
