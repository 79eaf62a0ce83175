"""Where readings come from: a module for each field protocol, as docs/sources.md describes them.

Making a source only checks its table. Its library is imported when it first runs.
"""
