"""pandapower, imported at its first use. That takes two seconds, and most answers from stored results never need it."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # tools that inspect modules ask for these
        raise AttributeError(name)
    return getattr(import_module("pandapower"), name)
