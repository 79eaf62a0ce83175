"""What changes in a fleet from one look to the next, in sentences for the event log.

Each module has one class that remembers what it has told, and yields what is new. They are structs,
so that a store can keep them as they are, and a watcher that restarts goes on where it left off.
A thing is said to have ended only on evidence, and never just because it cannot be seen.
"""
