"""The old name of cache_keys.py, until its last user has moved."""

from tasks.store.cache_keys import installed

__all__ = ["installed"]
