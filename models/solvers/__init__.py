"""Thin builders of programs for the solvers, which know no feeder."""
