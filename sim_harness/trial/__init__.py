"""Designs, rehearses and evaluates an on/off trial."""
