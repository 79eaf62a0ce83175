"""Where readings come from: a module for each field protocol of docs/reference/sources.md.

Making a source only checks its table. Its library is imported when it first runs.

Sources are tested against pymodbus, mbpoll, c104, opendnp3, and Wireshark's decoding of captures
from real PMUs. The shared IEC 104 station of the tests is a mock that follows lib60870's source.
"""
