"""A module or package for each stage, and running them in memory."""
