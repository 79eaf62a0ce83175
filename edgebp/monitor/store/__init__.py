"""A watcher's record of the past, in SQLite.

A *moment* is the fleet's whole state at one time, with the readings behind it. `packing` turns one
into compressed parts, `database` keeps those and the events within a size, and `thinning` chooses
which moments make room. `export` reads them back as tables, and `case` one of them as a solved
case. A watcher with no file has the same store in memory.
"""
