"""Prefect flows, and the decision of which stages must run."""

from flows.runtime.privacy import keep_private

keep_private()
