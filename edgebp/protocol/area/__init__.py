"""An area that an agent hosts: its links, readings, steps and votes."""
