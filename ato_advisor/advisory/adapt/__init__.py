"""Adapt: what the trains did, set against what they were advised, corrects the models and the prices of time."""
