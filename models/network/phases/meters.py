"""What regulators, capacitors and inverters measure, and the slopes of those readings."""

from typing import NamedTuple

from models.arrays import IntArray
from models.network.phases.simd import Batch, Tile, broadcast, conj, get, inlined, put, where
from models.network.phases.sparse import Rows, dot, scatter

MEAN, HIGHEST, LOWEST = range(3)  # of a meter's phases. The sensors of a mean are scaled so that they add up to it


class Meters(NamedTuple):
    """A meter combines a run of sensors, each of which reads one phasor from the state."""

    start: IntArray  # by meter: its first sensor; then the number of sensors
    rule: IntArray  # by sensor: MEAN, HIGHEST or LOWEST
    rows: Rows  # by sensor


@inlined
def magnitude(meters: Meters, m: int, x: Tile) -> Batch:
    """Return what a meter of voltage or current reads, which is 0 if it has no sensor."""
    reading = broadcast(0.0)
    for s in range(meters.start[m], meters.start[m + 1]):
        size = abs(dot(meters.rows, s, x))
        if s == meters.start[m] or meters.rule[s] == MEAN:
            reading += size
        else:
            reading = max(reading, size) if meters.rule[s] == HIGHEST else min(reading, size)
    return reading


@inlined
def power(meters: Meters, m: int, x: Tile) -> Batch:
    """Return the VA that a meter reads, whose sensors are pairs of a voltage and a current."""
    total = broadcast(0j)
    for s in range(meters.start[m], meters.start[m + 1], 2):
        total += dot(meters.rows, s, x) * conj(dot(meters.rows, s + 1, x))
    return total


@inlined
def linearise_meter(meters: Meters, m: int, x: Tile, weight: Batch, slopes: Tile) -> None:
    """Fill `slopes` with that of `weight·magnitude` by each sensor's phasor. Of phases that tie, the first counts."""
    reading = magnitude(meters, m, x)
    for s in range(meters.start[m], meters.start[m + 1]):
        phasor, counts = dot(meters.rows, s, x), weight
        if meters.rule[s] != MEAN:
            counts = where(abs(abs(phasor) - reading) <= 1e-14, weight, 0.0)
            weight -= counts
        put(slopes, s, conj(phasor) * (counts / max(abs(phasor), 1e-30)))


@inlined
def scatter_meters(meters: Meters, first: int, last: int, multiplier: Batch, slopes: Tile, x: Tile) -> None:
    """Add to `x` the gradient by the state of what a run of meters reads, times `multiplier`."""
    for s in range(meters.start[first], meters.start[last]):
        scatter(meters.rows, s, multiplier * get(slopes, s), x)
