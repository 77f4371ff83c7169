"""What the daemon writes down: orders, the ATO parameters, the recording and the log of a trial."""
