"""The old name of the record."""

from tasks.report.record import FeederRecord as Findings

__all__ = ["Findings"]
