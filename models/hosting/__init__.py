"""Hosting capacity: the most load or generation that a bus can take in an hour."""
