"""The ways in which a table lays out time. Each has a recogniser, and `choice` holds them against each other."""
