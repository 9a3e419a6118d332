"""Engines solve Opt1, Opt2 and Opt3 for one balanced feeder."""
