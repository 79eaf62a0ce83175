"""The search for the AC estimate, which linearises the equations again at each new belief."""
