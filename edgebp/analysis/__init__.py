"""Estimation in one process: of readings as they come, of scans and of series. Advice on meters."""
