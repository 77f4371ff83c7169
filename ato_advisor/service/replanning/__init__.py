"""Where its plans come from: the start, the background optimiser, and a changed line file."""
