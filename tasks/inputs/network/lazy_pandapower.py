"""pandapower, imported at its first use. It is a third of the imports, and stored results seldom need it."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # tools that inspect modules ask for these
        raise AttributeError(name)
    return getattr(import_module("pandapower"), name)
