"""Fits a line file's train to a log with power."""
