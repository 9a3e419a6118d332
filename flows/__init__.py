"""Prefect flows, and the decision of which stages must run."""
