"""Reads energy meters: the tables of their readings, and the interval that each reading covers."""
