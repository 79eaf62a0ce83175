"""A running fleet as a web page, as JSON and as Prometheus metrics.

`live` passes the broker's traffic to a `FleetView`. `state` makes one document of that, which
`metrics`, `event_log` and the page all read, and `server` gives out. `past` stores it, and
`history` reads charts back.
"""
