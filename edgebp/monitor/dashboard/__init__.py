"""A running fleet as a web page, as JSON and as Prometheus metrics.

`listener` passes the broker's traffic through `payloads` to `fleet`, which holds each agent's last
word. `state` joins those into one document, which `metrics`, `history` and the page all read.
`board` ties them together, and `server` answers requests from it.
"""
