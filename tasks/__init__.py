"""The stages of a study, and everything that touches files."""
