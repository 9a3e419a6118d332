"""The nodal model, which solves each conductor of an unbalanced feeder."""
