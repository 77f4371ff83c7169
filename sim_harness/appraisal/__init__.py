"""A year of each way of saving energy, on one load flow."""
