"""Naming the cause of a conflict among the readings. Nothing here runs while they agree."""
