"""Forecast: what every train is expected to do over the coming minutes, and the power that this takes."""
