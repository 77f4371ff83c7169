"""The sources of the daemon's plans: start-up, the background optimiser, and a changed line file."""
