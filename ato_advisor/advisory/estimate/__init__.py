"""Estimate: reports go in, and each train's position, speed and state come out."""
