"""Loading OpenDSS so that any thread may call it."""

import ctypes
import itertools
import sys
from types import ModuleType

from models.errors import LmvError


def load_opendss() -> ModuleType:
    if "opendssdirect" not in sys.modules and sys.platform == "linux":
        _make_environment_permanent()
    try:
        import opendssdirect
    except ImportError:
        raise LmvError("OpenDSS models need OpenDSSDirect.py. Install lmv with its `opendss` extra.") from None
    return opendssdirect


def _make_environment_permanent() -> None:
    """OpenDSS keeps the address of `environ` as it loads, and reads it at each thread's first call.

    By then a new variable may have made the C library free that list, and the process dies. The C library frees only
    a list of its own, so it is given a copy.
    """
    libc, width = ctypes.CDLL(None), ctypes.sizeof(ctypes.c_void_p)
    libc.calloc.restype = ctypes.c_void_p
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
    count = next(k for k in itertools.count() if not entries[k])
    environ.value = ctypes.memmove(libc.calloc(count + 1, width), environ, count * width)
