"""What a monitor works out for itself from a fleet's traffic. The fleet depends on none of it.

`account` gathers what the agents say that they were given. `readings` diagnoses its conflicts, and
`replica` sets each agent's messages against it. `checker` does both, round after round.
"""
