"""Moved to `tasks.commands.plan`."""

from tasks.commands.plan import Planner, Selection, as_stored

__all__ = ["Planner", "Selection", "as_stored"]
