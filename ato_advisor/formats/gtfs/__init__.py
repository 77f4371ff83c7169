"""Import and export of GTFS timetables."""
