"""Designs the few run levels that an ATO holds for each leg."""
