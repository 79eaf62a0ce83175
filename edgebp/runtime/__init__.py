"""What runs an agent on a device: its configuration, connection, sources, state and broker."""
