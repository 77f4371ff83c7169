"""Regulate: the timetable and the orders of the ATS give each train a target. No later stage sees the timetable."""
