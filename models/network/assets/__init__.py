"""Rated assets with no network model."""
