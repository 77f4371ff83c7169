"""Learn: what the trains did, against what they were advised, gives their habits and the prices of time."""
