"""Timing two things in one run, once they are known to give the same answer."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")


class Row(NamedTuple):
    work: str
    against: str = ""
    ours: str = ""
    theirs: str = ""
    ratio: str = ""
    target: str = ""
    met: bool = True


def faster(work: str, against: str, ours_s: float, theirs_s: float, target: float) -> Row:
    ratio = theirs_s / ours_s
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:#.3g}"
    return Row(work, against, seconds(ours_s), seconds(theirs_s), f"{shown}× as fast", f"{target:,g}×", ratio >= target)


def at_most(work: str, against: str, ours_s: float, theirs_s: float, target: float) -> Row:
    ratio = ours_s / theirs_s
    return Row(
        work,
        against,
        seconds(ours_s),
        seconds(theirs_s),
        f"{ratio:.2f}× its time",
        f"at most {target:g}×",
        ratio <= target,
    )


def seconds(value: float) -> str:
    return f"{1e3 * value:.3g} ms" if value < 0.9995 else f"{value:.3g} s" if value < 999.5 else f"{value:,.0f} s"


def timed(work: Callable[[], Result], repeats: int = 5) -> tuple[float, Result]:
    """The least of several times, and the last result."""
    least = np.inf
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        least = min(least, time.perf_counter() - started)
    return least, result


def timed_in_turn(*works: Callable[[], Any], repeats: int) -> list[float]:
    """The least time of each. Taking turns lets a change in the machine's speed fall on all alike."""
    return np.min([[timed(work, 1)[0] for work in works] for _ in range(repeats)], axis=0).tolist()


def require_same(what: str, ours: Any, theirs: Any, rtol: float = 0.0, atol: float = 0.0) -> None:
    if not np.allclose(ours, theirs, rtol, atol):
        sys.exit(f"{what} differ by up to {np.abs(np.subtract(ours, theirs)).max():.3g}, so no time is given.")
