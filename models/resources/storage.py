"""The output of a battery that earns most at given prices, by dynamic programming on what it holds.

It is the exact optimum of the linear program in `kinds.py`. The most that can be earned up to an hour is a concave,
piecewise linear curve in the energy then held, and so is an hour's earning in the energy that it adds. The next curve
is their pieces merged in order of slope, and cut to the battery's size. The study is a cycle: once the curve comes
back from a lap as it set out, any path that ends where it began is the best. A curve that does not is no answer.
"""

import numpy as np

from models.arrays import FloatArray, IntArray
from models.compiled import inner, kernel
from models.resources.circle import chords
from models.resources.kinds import Inverter, Window

RUN_UP = 240  # hours before the first lap, over which most batteries forget where they started
MOST_LAPS = 4
SAME = 1e-10  # of two curves, as a share of a full battery at the highest price
SLOPE, LENGTH, START = range(3)  # of a piece; its start is the energy held at which it comes into use


class Arbitrage:
    def __init__(self, battery: Inverter, window: Window) -> None:
        self.battery, self.sun = battery, np.ascontiguousarray(battery.sun[window.hours], float)
        self.spent, self.gained = battery.between(window)
        width, fall = chords() if battery.reactive else (np.ones(1), np.zeros(1))
        knots, self.q_slope = np.append(0.0, np.cumsum(width)), -fall / width
        if battery.grid_charging:
            reach = 1.0 if battery.reactive else battery.power
            knots = np.append(-reach * knots[:0:-1], knots)
            self.q_slope = np.append(-self.q_slope[::-1], self.q_slope)
        self.knots = knots

    def real_output(self, prices: FloatArray) -> FloatArray | None:
        """Return the best output by hour, for prices by ([real, reactive], hour)."""
        battery, hours = self.battery, len(self.sun)
        power, efficiency, energy = float(battery.power), float(battery.efficiency), float(battery.energy)
        # Step 2t is the gap before hour t, and step 2t + 1 the hour.
        first, least = np.empty(2 * hours + 1, np.int64), np.empty(2 * hours)
        pieces, best = np.empty((hours * (len(self.knots) + 3), 3)), np.empty(hours)
        given = (np.ascontiguousarray(prices, float), self.sun, self.spent, self.gained, self.knots, self.q_slope)
        _earnings(*given, power, efficiency, first, least, pieces, best)
        curve = _lap(np.array([[0.0, energy]]), energy, first, least, pieces, max(2 * (hours - RUN_UP), 0))
        for _ in range(MOST_LAPS):
            before, curve = curve, _lap(curve, energy, first, least, pieces, 0)
            if _apart(before, curve) <= SAME * energy * np.abs(prices).max():
                added = _cycle(energy, first, least, pieces)[1::2]
                burning = power - 2 * (added + power) / (1 + efficiency)  # by charging and discharging in turn
                return np.clip(best, burning, self.sun - np.maximum(added, added / efficiency))
        return None


def _apart(first: FloatArray, second: FloatArray) -> float:
    """Return the area between the slopes of two curves."""
    ends = [np.cumsum(curve[:, LENGTH]) for curve in (first, second)]
    cuts = np.union1d(*ends)
    slopes = [
        curve[np.minimum(np.searchsorted(knots, cuts), len(knots) - 1), SLOPE]
        for curve, knots in zip((first, second), ends, strict=True)
    ]
    return float(np.abs(slopes[0] - slopes[1]) @ np.diff(cuts, prepend=0.0))


def _cycle(energy: float, first: IntArray, least: FloatArray, pieces: FloatArray) -> FloatArray:
    """Return the energy added in each step. The start never falls as the end rises, so bisection closes the cycle."""
    added, low, high, end = np.empty(len(least)), 0.0, energy, energy / 2
    for trial in range(60):
        start = _walk_back(end, first, least, pieces, added)
        if abs(start - end) <= SAME * energy:
            break
        low, high = (start, high) if start > end else (low, start)
        end = (low + high) / 2 if trial else start
    return added


@inner
def _piece(pieces: FloatArray, count: int, slope: float, length: float) -> int:
    if length <= 0:
        return count
    pieces[count, SLOPE], pieces[count, LENGTH] = slope, length
    return count + 1


@kernel
def _earnings(
    prices: FloatArray,
    sun: FloatArray,
    spent: FloatArray,
    gained: FloatArray,
    knots: FloatArray,
    q_slope: FloatArray,
    power: float,
    efficiency: float,
    first: IntArray,
    least: FloatArray,
    pieces: FloatArray,
    best: FloatArray,
) -> None:
    """Fill each step's pieces, from the `least` energy that it can add, and each hour's `best` unlimited output.

    As more is added, an output that was above the best comes down, then rests there, and then falls short of it.
    """
    count, burnt = 0, (1 + efficiency) / 2
    for t in range(len(sun)):
        first[2 * t], least[2 * t] = count, -spent[t]
        count = first[2 * t + 1] = _piece(pieces, count, 0.0, spent[t] + gained[t])
        reached = least[2 * t + 1] = max(power - knots[-1], 0.0) * burnt - power
        p_price, q_price, k = prices[0, t], abs(prices[1, t]), len(q_slope)
        while k and p_price + q_price * q_slope[k - 1] < 0:
            k -= 1
            length = max(min(knots[k + 1], power) - max(knots[k], -power), 0.0) * burnt
            count, reached = _piece(pieces, count, -(p_price + q_price * q_slope[k]) / burnt, length), reached + length
        best[t] = knots[k]
        taken = min(max(sun[t] - best[t], -power), power)
        count = _piece(pieces, count, 0.0, min(taken, efficiency * taken) - reached)
        while k:
            k -= 1
            low, high = max(knots[k], sun[t] - power), min(knots[k + 1], sun[t] + power)
            slope = -(p_price + q_price * q_slope[k])
            count = _piece(pieces, count, slope, high - max(low, sun[t]))
            count = _piece(pieces, count, slope / efficiency, efficiency * (min(high, sun[t]) - low))
    first[-1] = count


@kernel
def _lap(
    curve: FloatArray, energy: float, first: IntArray, least: FloatArray, pieces: FloatArray, start: int
) -> FloatArray:
    """Return the curve after the steps from `start` on, and set the start of each of their pieces."""
    both, size, now = np.empty((2, len(curve) + first[-1], 2)), len(curve), 0
    for i in range(size):
        both[0, i, SLOPE], both[0, i, LENGTH] = curve[i, SLOPE], curve[i, LENGTH]
    for step in range(start, len(least)):
        k, end = first[step], first[step + 1]
        if k == end:
            continue
        held, i, count, new = least[step], 0, 0, 1 - now
        while i < size or k < end:
            if k == end or (i < size and both[now, i, SLOPE] >= pieces[k, SLOPE]):
                slope, length, i = both[now, i, SLOPE], both[now, i, LENGTH], i + 1
            else:
                slope, length, pieces[k, START] = pieces[k, SLOPE], pieces[k, LENGTH], held
                k += 1
            kept, held = min(held + length, energy) - max(held, 0.0), held + length
            if kept > 0 and count and both[new, count - 1, SLOPE] == slope:
                both[new, count - 1, LENGTH] += kept
            elif kept > 0:
                both[new, count, SLOPE], both[new, count, LENGTH] = slope, kept
                count += 1
        now, size = new, count
    return both[now, :size]


@kernel
def _walk_back(held: float, first: IntArray, least: FloatArray, pieces: FloatArray, added: FloatArray) -> float:
    """Return the energy held at the start of the best path that ends with `held`."""
    for step in range(len(least) - 1, -1, -1):
        gain = least[step]
        for k in range(first[step], first[step + 1]):
            gain += min(max(held - pieces[k, START], 0.0), pieces[k, LENGTH])
        added[step] = gain
        held -= gain
    return held
