"""The network: buses, branches, their live state, and power flows."""
