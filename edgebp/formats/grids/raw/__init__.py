"""The importer of PSS/E RAW, revisions 30 to 35, and of RAWX.

A field that is not used draws a warning where it could change a result. These are passed over
without one: owners, areas, zones, lengths, metered ends, normal statuses, emergency voltage limits,
a load's type and flags, the solver's settings, and the limits and targets of automatic controls.
"""
