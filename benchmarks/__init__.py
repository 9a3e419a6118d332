"""Measurements of speed and memory. They are not installed."""
