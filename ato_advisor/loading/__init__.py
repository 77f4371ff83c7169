"""Turns users' files into checked values and results, by joining the readers of `formats` with the physics."""
