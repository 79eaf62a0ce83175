"""The constants of the Gauss-Newton search.

A step's *length* is the largest change that it makes to a voltage, in p.u., or to the angle across
a branch, in radians, or to a branch's impedance, as a share of it.
"""

# Lengths, from the least to the greatest.
TOLERANCE = 1e-8  # The search has converged.
MOST_ROUNDING = 1e-6  # It has too, if it has stalled. Feeders with switches show a tenth of this.
COARSE = 2e-3  # An agent takes a finer step only once readings pause, or if the step matters.
SHORT = 0.01  # It hardly changes a residual, so bad data can be judged.
LONGEST_STEP = 0.3  # A longer one is cut down to this, since the tangents no longer hold.
ASTRAY = 2.0  # This far from the start, the angles may have wrapped or the voltages run off.

# When to stop trying.
STALLED, PROGRESS = 10, 0.25  # So many steps in a row have not shrunk to that share.
MOST_LONG_STEPS = 60  # in a row, none of them short
MOST_STEPS = 200
MOST_STEPS_OF_AN_AGENT = 2000  # since ageing moves its goal every second

# Voltages near 0, in p.u.
DEAD = 0.15  # A bus that is believed to be under this is linearised at 0: see dead_buses.py.
BELOW_ZERO = -0.1  # This is more than noise explains at a dead bus.

# Step lengths: see step_length.py.
LEAST_SHARE = 0.05  # of a step that is taken
UPSET = 10.0  # A step so many times the last is news from elsewhere, and no swing.
CREEPING = 0.7  # Steps in one direction that shrink less than this are extrapolated,
MOST_EXTRAPOLATED, LONGEST_EXTRAPOLATION = 50, 1e-3  # by up to so many steps, and so far.

# Reweighting in DC, where a step changes pseudo-measurements by some share of their stds.
REWEIGHING_MATTERS = 0.3  # From this share on, the estimate is not yet to be relied on.
LENGTH_THAT_MATTERS = 3 * SHORT  # Such a step counts as this long.

# Regularisation, in multiples of a pseudo-measurement's default standard deviation.
CAPS = 1000.0, 10.0, 1.0  # These are tried in turn. The first is still negligible.
WEAK = 0.1  # Readings hold a quantity weakly if they leave more than this.
