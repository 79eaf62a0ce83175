"""One agent as a state machine, and what it says on the wire: no sockets, no clock."""
