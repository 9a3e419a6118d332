"""How a catalog's key is declared."""

from typing import Any

from pydantic import Field


def setting(meaning: str, default: Any = ...) -> Any:
    """Declare a key with the description that an editor shows for it. With no default, the key is required."""
    return Field(default, description=meaning)
