"""The live control-room view: what the daemon gives it, and the page itself."""
