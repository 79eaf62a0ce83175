"""The kinds of reading, readings and their ageing, the DC and AC equations, and the prior."""
