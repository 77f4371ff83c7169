"""Paper 4: a MILP that makes accelerating phases overlap braking phases, and not each other."""
