"""Prefect flows, and the decision of which stages must run."""

from flows.privacy import keep_private

keep_private()
