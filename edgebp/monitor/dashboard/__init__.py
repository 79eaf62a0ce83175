"""A running fleet as a web page, as JSON and as Prometheus metrics.

`live` passes the broker's traffic to a `FleetView`. `state` makes one document of that, which
`metrics`, `history` and the page all read, and `server` gives out.
"""
