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

# Switches, in p.u.: see switches.py.
SWITCH_ADMITTANCE = 1e4  # A branch with more is a switch, or a cable as short.
TORN = 100.0  # A start that sends more power through one is of another state of the grid.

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

# The directions of currents: see directions.py. First, sums of squares.
BOTH_FIT = 16.0  # A minimum so far above the lowest is the true one 3 times in 100,000 at most.
NO_FIT = 25.0  # An ammeter that adds so much even to the lowest is in conflict.
HOPELESS = 200.0  # So far above the lowest, a minimum is not followed to the next ammeter.
# Standard deviations.
APART = 3.0  # of an ammeter's, within which its band covers both minima as it is
URGENTLY_WIDER = 2.0  # times those that it has now
PREDICTED = 5.0  # of a prediction's, within which another minimum is looked for
ALONG_ARC = 2.5  # of a phasor's, within which its circle must stay that near to its tangent
NEAR_ZERO = 3.0  # of those that readings alone give a current
# Others.
LEANING = 0.9  # of that variance. Other ammeters that leave less may outvote the readings.
SAME_WIDTH = 0.3  # A smaller share of change in a widened variance is not followed.
TURNED = 0.3  # radians, within which the steps find the minimum themselves
CORRELATED, MOST_COMPARED = 0.1, 8  # Such currents are compared together, up to so many.
MOST_REVISIONS = 8  # under the same readings, after which ammeters are only widened
