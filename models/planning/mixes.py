"""The cheapest mix of building some parts of a project and covering the rest with DER."""

import heapq
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray

MOST_TRIES = 128

Built = frozenset[int]


class Trial(NamedTuple):
    der_cost: float  # infinite if DER cannot cover the rest, or if the trial was given up
    short: Built = frozenset()  # the parts that DER was seen not to cover
    hours: int = 0  # of Opt3 that it took


def cheapest_mix(
    build_cost: FloatArray, floor: FloatArray, trial: Callable[[Built, float], Trial], most_hours: float = np.inf
) -> tuple[Built | None, bool]:
    """The parts to build, or None if no mix works; and whether every other mix was ruled out.

    Covering a part with DER costs at least its `floor`. So mixes are tried in order of their least possible cost,
    until that passes the best found. `trial` is told the DER cost above which it may give up. No mix is begun once
    those in this order have taken `most_hours`.
    """
    everything, costs = frozenset(range(len(build_cost))), dict[Built, float]()

    def attempt(built: Built) -> Trial:
        wires = float(build_cost[list(built)].sum())
        found = trial(built, min(costs.values(), default=np.inf) - wires)
        costs[built] = wires + found.der_cost
        return found

    attempt(everything)
    built: Built = frozenset()
    while built not in costs:  # all DER, and then also building whatever it leaves
        built |= attempt(built).short
    complete, hours = True, 0
    for bound, built in _by_least_cost(build_cost, floor):
        if bound >= min(costs.values()):
            break
        if (len(costs) >= MOST_TRIES or hours >= most_hours) and built not in costs:
            complete = False
            break
        if built not in costs:
            hours += attempt(built).hours
    best = min(costs, key=costs.__getitem__)
    return best if np.isfinite(costs[best]) else None, complete


def _by_least_cost(build_cost: FloatArray, floor: FloatArray) -> Iterator[tuple[float, Built]]:
    """Every mix: the one that takes each part's cheaper side, with ever dearer sets of parts turned over."""
    cheaper, step = frozenset(np.flatnonzero(build_cost <= floor).tolist()), np.abs(build_cost - floor)
    order, least = np.argsort(step).tolist(), float(np.minimum(build_cost, floor).sum())
    queue: list[tuple[float, tuple[int, ...]]] = [(least, ())]
    while queue:
        bound, turned = heapq.heappop(queue)
        yield bound, cheaper ^ {order[rank] for rank in turned}
        if (rank := turned[-1] + 1 if turned else 0) < len(order):
            heapq.heappush(queue, (bound + step[order[rank]], (*turned, rank)))
            if turned:
                heapq.heappush(queue, (bound + step[order[rank]] - step[order[rank - 1]], (*turned[:-1], rank)))
