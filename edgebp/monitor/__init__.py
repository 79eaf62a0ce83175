"""Ways to look at a running fleet. Nothing here publishes."""
