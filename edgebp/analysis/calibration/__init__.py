"""Calibration: the estimate over many times, with the errors of figures and meters shared."""
