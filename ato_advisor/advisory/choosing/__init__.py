"""Choose: the departure and the run with the least priced energy and time."""
