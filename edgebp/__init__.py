"""Real-time power-grid state estimation with no control centre."""
