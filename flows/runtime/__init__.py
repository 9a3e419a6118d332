"""Beneath the flows: Prefect's server, worker processes and Dask."""
