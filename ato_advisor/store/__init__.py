"""The plan store, which is one SQLite file with the profile library and the plans, and the format of recordings."""
