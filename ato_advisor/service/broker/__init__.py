"""The daemon on the broker: its connection, its status, who leads, and messages on their way in."""
