"""Designs a timetable that repeats every headway, for its energy."""
