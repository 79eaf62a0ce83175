"""Gaussian belief propagation. This is the mathematics: numpy only, no network, no clock."""
