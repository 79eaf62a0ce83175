"""From equipment on nodes and switches, as every exchange format has it, to buses and branches."""
