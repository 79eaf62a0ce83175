"""Heartbeats, who is alive, and who stands in for whom."""
