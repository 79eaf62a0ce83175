"""An estimate as a solved case, from which other programs' studies can start.

`solved` makes a Grid whose own power flow is the estimate, with the branches of `figures`. `export`
hands it to the writer of a file or of a pandapower network.
"""
