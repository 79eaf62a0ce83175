"""Topology processing: turns equipment on nodes and switches into buses and branches."""
