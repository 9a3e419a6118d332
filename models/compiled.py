"""What the compiled kernels share.

Hours are independent, so kernels take them a tile at a time. A node's values for one tile lie together in one
record, which lets the compiler turn each loop over hours into vector instructions. Nodes are taken from an array,
`order`: with a counter, LLVM makes one test of aliasing for all nodes, which always fails. An unsigned index
spares the test for a negative one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

TILE = 64  # hours

Records = Any  # an array of records whose every field is an array by hour


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit`, for every kernel.

    numba keeps the machine code beside the source, or else in the user's cache folder. Where it can write to neither
    it refuses to cache, and each process compiles for itself.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            return njit(**options)(function)

    return decorate


kernel = compiled(nogil=True, error_model="numpy", fastmath={"contract"})
# For a function that only kernels call. With no way in from Python, it compiles in a fraction of the time.
inner: Any = register_jitable(error_model="numpy", fastmath={"contract"})

# glibc gives freed memory back to the system unless it has seen a larger block freed. Without this one, which is
# never touched, every block of hours would have its pages mapped afresh, and take up to three times as long.
np.empty(30_000_000, np.uint8)


def hours_at_once(nodes: int) -> int:
    """As many as keep a block's arrays in the cache."""
    return TILE * min(max(2**15 // (nodes * TILE), 1), 32)


def record(*fields: str) -> np.dtype:
    """The padding keeps the records of neighbouring nodes from competing for one place in the cache."""
    return np.dtype([*((field, float, TILE) for field in fields), ("padding", float, 8)], align=True)


def records(kind: np.dtype, count: int) -> Records:
    memory = np.empty(count * kind.itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64  # on a cache line
    return memory[start : start + count * kind.itemsize].view(kind)
