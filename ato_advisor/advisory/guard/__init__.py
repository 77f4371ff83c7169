"""Guard: a decision becomes a message, which is checked apart from the code that made it before it is sent."""
