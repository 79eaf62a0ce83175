"""The least-squares estimate of an area, by belief propagation on a junction tree.

`unknowns` says what is estimated, `rows` lists the measurements, and `linearisation` makes them
linear. `area` joins those to the `messages` that pass along the `trees`. In AC, `gauss_newton`
repeats that until it converges.
"""
