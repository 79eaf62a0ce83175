"""The estimate as other systems read it: the mirror of `sources`, for an agent and for a watcher.

snapshot     the estimate at one moment, and the status that says whether a value may be used
point        one value, standard deviation, alarm or verdict at an address
point_list   reading a list of points, and writing one
output       the base class, and keeping each output running
listener     a TCP port with a limit on its clients
iec104/  modbus  custom   the types of output
catalog      the `[[outputs]]` tables

Nothing is pushed to an output, and nothing queues for a client. Each asks for the latest snapshot
when its client is ready, so a slow client only misses values that were in between.
"""
