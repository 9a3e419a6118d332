"""Giving every load and generator of a network its hourly profile."""
