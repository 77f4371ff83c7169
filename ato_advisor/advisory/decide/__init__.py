"""Decide: the departure and the run that meet the target at the least cost in energy and time."""
