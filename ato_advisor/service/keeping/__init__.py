"""What the daemon writes down: orders, lessons, the recording and the log of a trial."""
