"""What the daemon writes down: orders, the plan store, the recording and the log of a trial."""
