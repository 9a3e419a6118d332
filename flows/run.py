"""Moved to `tasks.commands.run`."""

from tasks.commands.run import Watcher

__all__ = ["Watcher"]
