"""The tests for bad measurements. Each judges a series against its own habits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from models.arrays import BoolArray, FloatArray, IntArray
from tasks.inputs.series.quality.like_days import Calendar

NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 0.1, 0.01, 0.001)]
FULL_REGISTERS = [(2.0**bits - less) / by for bits in (15, 16, 31, 32) for less in (0, 1) for by in (1, 10, 100, 1000)]
CODES = np.unique(np.round([*NINES, *FULL_REGISTERS, 8888, 88888, 7777, 9998, 9900], 3))
HUGE = 1e15  # such as the largest number that a float holds
FEWEST_VALUES = 12
AROUND_DAYS = 14  # on each side, to learn habits from
SPIKE_HOURS = 3
SPIKE_SHARE = 0.25  # of the level around it; twice that with less than a week to judge by
SPIKE_DEGREES = 15.0
FROZEN_HOURS = 5
STRAIGHT_HOURS = 12
NEAR_ZERO, CLEAR_OF_ZERO = 0.05, 0.15  # of the upper quartile
# Of transferred load:
FEWEST_DAYS = 6
LONGEST_HOURS = 60 * 24
SHIFT_SHARE = 0.12  # of the level: by this much the hours between two steps must differ from like days
STEP_SHARE = 0.08  # by this much a step must pass what the days around do at that time
NOISE = 4  # and by this many times what the days around pass each other by
WEAKEST, PAIR, PAIR_IN_A_DAY = 0.3, 1.2, 4  # times the least step: for the weaker of a pair, and for their product
MOST_IDLE = 0.15  # of the hours; a load that is off more often is a machine, and steps as it likes
MOST_STEPS, MOST_TRIES = 300, 4
LONE_STEP = 2.5  # times the least step, for one with no step back


def runs(flags: BoolArray) -> list[tuple[int, int]]:
    """Return the start of each unbroken run, and the position after its end."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _at_that_time(values: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return for each hour the values at that time on the days around, sorted, and how many of them are known."""
    width, margin = 2 * AROUND_DAYS + 1, 24 * AROUND_DAYS
    days = np.pad(values, (margin, margin + -len(values) % 24), constant_values=np.nan).reshape(-1, 24)
    around = np.sort(sliding_window_view(days, width, axis=0).reshape(-1, width))[: len(values)]
    return around, (~np.isnan(around)).sum(axis=1)


def _daily_largest(values: FloatArray) -> FloatArray:
    return np.fmax.reduce(np.abs(np.pad(values, (0, -len(values) % 24), mode="edge")).reshape(-1, 24), axis=1)


def is_code(values: FloatArray) -> BoolArray:
    """Mark the values that look like a meter's code for no value, such as 9999."""
    size = np.abs(values)
    coded = size >= CODES[0]
    coded[coded] = np.isin(np.round(size[coded], 3), CODES) | (size[coded] >= HUGE)
    return coded


def sentinels(values: FloatArray, coded: BoolArray) -> BoolArray:
    """Mark the coded values that the series does not come near, as only those cannot be measurements."""
    others = values[~coded & ~np.isnan(values)]
    if len(others) < 3:
        return coded & (np.abs(values) >= 9999)
    low, high = np.quantile(others, [0.0005, 0.9995])
    margin = max(0.5 * (high - low), 0.25 * max(abs(low), abs(high)))
    below = (values < low - margin) | ((values < 0) & (low > 0))
    # A small code may be a true and rare reading: 99 kW from a meter that mostly reads 40.
    above = values > np.where(values < 999, 3 * max(high, 0) + margin, high + margin)
    return coded & (below | above)


def bad_scans(values: FloatArray, hour: IntArray) -> tuple[BoolArray, BoolArray]:
    """Mark the spikes and the dropouts among several rows an hour: rows far from their neighbours, as no other is."""
    values = values * (1 if np.median(values) >= 0 else -1)
    around = median_filter(values, 7, mode="mirror")
    away, level = values - around, np.quantile(np.abs(around), 0.9)
    by_hour = np.zeros(hour.max() + 1)
    np.maximum.at(by_hour, hour, np.abs(away))
    usual = np.sort(by_hour)[-min(len(by_hour), max(4, len(by_hour) // 30))]
    far = np.abs(away) > max(8 * usual, 0.3 * level)
    return far & (np.abs(away) > level), far & (values == 0)


def _size(values: FloatArray) -> float:
    """Return the upper quartile of the hours that are not 0."""
    sizes = np.abs(values[~np.isnan(values) & (values != 0)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 0.0


def spikes(values: FloatArray, least: float | None = None) -> FloatArray:
    """Return by how much each hour of a spike leaves the hours around it, and 0 in all others."""
    known = ~np.isnan(values)
    if known.sum() < FEWEST_VALUES:
        return np.zeros(len(values))
    around = pd.Series(values).rolling(2 * SPIKE_HOURS + 1, center=True, min_periods=3).median().to_numpy()
    away, share = values - around, SPIKE_SHARE
    if known.sum() >= 7 * 24:  # what is usual is the shape of the days around, and what one day in eight adds to it
        others, count = _at_that_time(away)
        beyond = away - others[np.arange(len(away)), count // 2]
        by_day = _daily_largest(beyond)
        by_day = np.sort(by_day[~np.isnan(by_day)])
        usual, away = by_day[-max(4, len(by_day) // 8)], np.where(np.abs(away) > np.abs(beyond) / 2, beyond, 0)
    else:
        usual, share = np.sort(np.abs(np.nan_to_num(away)))[-max(4, len(away) // 12)], 2 * share
    away = np.nan_to_num(away)
    is_spike = np.abs(away) > np.maximum(4 * usual, least or share * np.fmax(np.abs(around), 0.8 * _size(values)))
    for start, end in runs(is_spike):  # a true peak is climbed to
        beside = values[[at for at in (start - 1, end) if 0 <= at < len(values)]]
        jumps = np.abs(values[start:end][np.abs(away[start:end]).argmax()] - beside)
        is_spike[start:end] = not (jumps < 0.5 * np.abs(away[start:end]).max()).any()
    return away * is_spike


def dropouts(values: FloatArray) -> BoolArray:
    """Mark the hours at about zero, in a series that otherwise stays clear of it."""
    size, known = _size(values), ~np.isnan(values)
    low = np.abs(values) <= NEAR_ZERO * size
    others = np.abs(values[known & ~low])
    spans, days = runs(low), known.sum() / 24
    crosses = min((values > NEAR_ZERO * size).sum(), (values < -NEAR_ZERO * size).sum()) > 0.002 * len(others)
    is_nightly = days < 7 and len({start % 24 for start, _ in spans[1:]}) < len(spans) - 1
    is_habit = crosses or is_nightly or len(spans) > max(3, days / 5)
    if len(others) < FEWEST_VALUES or is_habit or np.quantile(others, 0.02) < CLEAR_OF_ZERO * size:
        return np.zeros(len(values), bool)
    is_dropout = low.copy()
    for start, end in spans:  # the hours in which it began and ended
        for edge, beyond in ((start - 1, start - 2), (end, end + 1)):
            if 0 <= beyond < len(values) and abs(values[edge]) < 0.7 * abs(values[beyond]):
                is_dropout[edge] = True
    return is_dropout


def frozen(values: FloatArray, calendar: Calendar) -> BoolArray:
    """Mark where one value is held, or a straight line is drawn across an outage, while like days move."""
    is_frozen, step = np.zeros(len(values), bool), np.diff(values, prepend=np.nan)
    if not len(moves := np.abs(step[np.abs(step) > 0])):
        return is_frozen
    grain = np.diff(np.unique(np.round(values[~np.isnan(values)], 9))).min(initial=moves.min())
    held = np.abs(step) <= 1e-12 * np.abs(values)
    straight = (np.abs(np.diff(step, append=np.nan)) <= 1.5 * grain) & ~held
    for flags, fewest in ((held, FROZEN_HOURS - 1), (straight, STRAIGHT_HOURS)):
        spans = runs(flags)
        lengths = sorted(end - start for start, end in spans)
        habit = max(3 if len(values) >= 7 * 24 else 2, len(values) // 24 // 10)  # so many runs are no accident
        fewest = max(fewest, 2 * lengths[-habit - 1] + 1 if len(lengths) > habit else 0)
        for start, end in spans:
            if end - start >= fewest:
                is_frozen[start:end] |= _like_days_move(values, calendar, start, end, grain)
    return is_frozen


def _like_days_move(values: FloatArray, calendar: Calendar, start: int, end: int, grain: float) -> bool:
    others, at = values.copy(), np.arange(start, min(end, start + 7 * 24))
    others[start:end] = np.nan
    like = calendar.expected(others, at)
    return bool(np.ptp(like - values[at]) > max(4 * grain, 0.03 * _size(values)))  # false if some hour has no like day


class LoadStep(NamedTuple):
    first: int  # the first hour that may have been touched
    settled: int  # the first that is wholly at the new level
    size: float
    strength: float  # 1 is just enough


def transfers(values: FloatArray, calendar: Calendar) -> tuple[BoolArray, BoolArray]:
    """Mark the hours of load that was switched to or from the feeder, and those at which its level changes for good.

    Weather moves a load gradually, however far. Switching moves it in one step, and back in another.
    """
    transferred, lasting = np.zeros((2, len(values)), bool)
    known = values[~np.isnan(values)]
    if len(known) < 24 * FEWEST_DAYS or (np.abs(known) < 0.05 * np.abs(known).mean()).mean() > MOST_IDLE:
        return transferred, lasting
    around = pd.Series(np.abs(values)).rolling(24 * 2 * AROUND_DAYS, center=True, min_periods=1).mean()
    level = np.fmax(around.to_numpy(), 0.8 * np.abs(known).mean())
    steps = sorted(_steps(values, level), key=lambda step: -step.strength)[:MOST_STEPS]
    for number, step in enumerate(steps):
        if step.strength < 1 or transferred[step.first - 1 : step.settled + 1].any():
            continue
        pairs = [sorted([step, other]) for other in steps[number + 1 :] if _undoes(step, other)]
        pairs.sort(key=lambda pair: (pair[1].first - pair[0].first + 48) / min(end.strength for end in pair) ** 2)
        others = np.where(transferred, np.nan, values)
        for there, back in pairs[:MOST_TRIES]:  # the nearest and strongest first
            hours = slice(there.first, back.settled)
            if not transferred[hours].any() and _is_shifted(others, calendar, there, back.first, level):
                transferred[hours] = True
                break
        else:
            if step.strength < LONE_STEP:
                continue
            end = _faded(others, calendar, step)
            if end and step.size > 0 and _is_shifted(others, calendar, step, end, level):
                transferred[step.first : end] = True
            elif not end and _is_shifted(others[: step.settled + 7 * 24], calendar, step, len(values), level):
                lasting[step.first] = True
    return transferred, lasting


def _steps(values: FloatArray, level: FloatArray) -> list[LoadStep]:
    """Return the changes that are both larger and sharper than usual. Each spans two hours, as switching splits one."""
    padded = np.pad(values, 3, constant_values=np.nan)
    changes = padded[2:] - padded[:-2]
    change = changes[2:-2]
    usual, large = _unusual(change, level)
    _, sharp = _unusual(change - np.nan_to_num(changes[:-4] + changes[4:]) / 2, level)
    steps = []
    for sign in (1, -1):
        strength = np.minimum(sign * large, sign * sharp)
        for start, end in runs(strength > WEAKEST):
            at = start + int((sign * (change - usual))[start:end].argmax())
            size = change[at] - usual[at]
            # The share of the step that hour `at` already has, beyond half the usual change.
            done = (values[at] - values[at - 1] - usual[at] / 2) / size
            # A rise that fails to come, as on a holiday, is weak evidence.
            evidence = min(strength[start:end].max(), np.inf if sign * change[at] > 0 else 0.99)
            steps.append(LoadStep(at + bool(done < 0.15), at + (not done > 0.85), size, evidence))
    return steps


def _unusual(change: FloatArray, level: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the usual change at each time of day, and how far each hour's is beyond the days around; 1 is enough."""
    count = len(change)
    (around, known), rows = _at_that_time(change), np.arange(count)
    rank = np.where(known > 14, 2, 1)  # leaves out the day itself, and one more fault
    low, usual, high = (around[rows, at] for at in (rank, known // 2, known - 1 - rank))
    excess = np.nan_to_num(change - np.clip(change, low, high)) * (known >= FEWEST_DAYS - 1)
    by_day = pd.Series(_daily_largest(excess))
    noise = by_day.rolling(4 * AROUND_DAYS, center=True, min_periods=1).quantile(0.6).to_numpy().repeat(24)[:count]
    return usual, excess / np.fmax(STEP_SHARE * level, NOISE * noise)


def _undoes(first_step: LoadStep, other: LoadStep) -> bool:
    """Say whether one step undoes the other. Within a day that takes more, as a hot afternoon also rises and falls."""
    hours = abs(first_step.first - other.first)
    enough = first_step.strength * other.strength >= (PAIR if hours > 15 else PAIR_IN_A_DAY)
    return enough and 2 < hours <= LONGEST_HOURS and 0.3 < -other.size / first_step.size < 3.3


def _beyond_like_days(values: FloatArray, calendar: Calendar, step: LoadStep, end: int) -> FloatArray:
    """Return by how much the hours from the step to `end` pass their like days, in the direction of the step."""
    others = np.full(len(calendar.day), np.nan)
    others[: len(values)] = values
    others[step.first : end + 1] = np.nan
    at = np.arange(step.settled, min(end, len(values)))
    return np.sign(step.size) * (values[at] - calendar.expected(others, at))


def _is_shifted(values: FloatArray, calendar: Calendar, step: LoadStep, end: int, level: FloatArray) -> bool:
    beyond = _beyond_like_days(values, calendar, step, end)
    beyond = beyond[~np.isnan(beyond)]
    least = max(SHIFT_SHARE * level[step.first], 0.4 * abs(step.size))
    return len(beyond) > 0 and bool(np.median(beyond) > least and np.quantile(beyond, 0.15) > 0)


def _faded(values: FloatArray, calendar: Calendar, step: LoadStep) -> int | None:
    """Return the hour at which the load is like that before the step again, if it is within a week."""
    end = step.settled + 7 * 24
    beyond = _beyond_like_days(values[:end], calendar, step, end)
    back = np.flatnonzero(pd.Series(beyond).rolling(3).max().to_numpy() < 0.35 * abs(step.size))
    if len(back):
        return step.settled + int(back[0]) - 2
    return len(values) if end > len(values) else None
