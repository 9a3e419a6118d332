"""Two helpers for networks that wrap other objects."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, TypeVar

from models.network.demand import Demand

KEPT_DEMANDS = 8

Value = TypeVar("Value")
ByDemand = dict[int, tuple[Demand, Value]]  # by the demand's `id`, which stays its own while it is held here


def forwarded(path: str) -> Any:
    """Return a property that reads this dotted path from the object."""
    return property(attrgetter(path))


def remembered(kept: ByDemand[Value], demand: Demand, make: Callable[[], Value]) -> Value:
    """Return what `make` gives for this very demand, and keep it for the last few."""
    if id(demand) not in kept:
        if len(kept) >= KEPT_DEMANDS:
            kept.clear()
        kept[id(demand)] = demand, make()
    return kept[id(demand)][1]
