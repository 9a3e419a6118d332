"""The output folder: what is in it, and how it is changed without risk."""
