"""Data types and mathematics: arrays in, arrays out."""
