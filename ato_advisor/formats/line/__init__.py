"""The line file: its schema, how each part of it is read, and how it is written."""
