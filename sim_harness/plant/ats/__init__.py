"""The simulated automatic train supervision. It sees the trains and the timetable, and nothing of the advisor."""
