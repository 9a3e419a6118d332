"""From a feeder's case to one that also holds its outages, and the neighbours that take its load."""
