"""What the daemon saves to disk: the orders, the plan store, the recording and the log of a trial."""
