"""Moved to `tasks.stages.driver`."""

from tasks.stages.driver import MODULES as CODE

__all__ = ["CODE"]
