"""What operators see of it: logs, alarms, metrics, and HTTP with the live view."""
