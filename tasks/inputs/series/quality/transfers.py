"""Load that was switched to or from a feeder for some hours or days.

Weather moves a load gradually, however far. Switching moves it in one step, and back in another.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from models.arrays import BoolArray, FloatArray
from tasks.inputs.series.quality.like_days import Calendar, runs

FEWEST_DAYS = 6
AROUND_DAYS = 14  # on each side
LONGEST_HOURS = 60 * 24
STEP_SHARE = 0.1  # of the level: by this much a step must pass what the days around do at that time
SHIFT_SHARE = 0.12  # and by this much the hours after it must differ from like days
LONE_STEP = 2.5  # times the least step, for one with no step back


class Step(NamedTuple):
    first: int  # the first hour that may have been touched
    whole: int  # the first that is wholly at the new level
    size: float
    strength: float  # 1 is just enough


def transfers(values: FloatArray, calendar: Calendar) -> tuple[BoolArray, BoolArray]:
    """The hours of transferred load, and those at which the level changes for good."""
    found, lasting = np.zeros((2, len(values)), bool)
    if (~np.isnan(values)).sum() < 24 * FEWEST_DAYS:
        return found, lasting
    size = pd.Series(np.abs(values))
    level = size.rolling(24 * 2 * AROUND_DAYS, center=True, min_periods=1).mean().to_numpy()
    steps, done = _steps(values, level), -1
    for number, step in enumerate(steps):
        if step.first <= done:
            continue
        backs = [one for one in steps[number + 1 : number + 30] if _undoes(step, one)]
        back = next((one for one in backs if _is_shifted(values, calendar, step, one.first, level)), None)
        if back:
            found[step.first : back.whole], done = True, back.first
        elif step.strength >= LONE_STEP:
            end = _faded(values, calendar, step)
            if end is None and _is_shifted(values[: step.whole + 7 * 24], calendar, step, len(values), level):
                lasting[step.first] = True
            elif end and step.size > 0 and _is_shifted(values, calendar, step, end, level):
                found[step.first : end], done = True, end
    return found, lasting


def _steps(values: FloatArray, level: FloatArray) -> list[Step]:
    """Changes over two hours, as switching falls within an hour, beyond those of the days around at that time."""
    count = len(values)
    change = np.full(count + -count % 24, np.nan)
    change[1 : count - 1] = values[2:] - values[:-2]
    days = np.pad(change.reshape(-1, 24), ((AROUND_DAYS, AROUND_DAYS), (0, 0)), constant_values=np.nan)
    around = np.sort(sliding_window_view(days, 2 * AROUND_DAYS + 1, axis=0).reshape(len(change), -1))[:count]
    known, rows = (~np.isnan(around)).sum(axis=1), np.arange(count)
    rank = np.where(known > 14, 2, 1)  # leaves out the day itself, and one more fault
    low, usual, high = (around[rows, at] for at in (rank, known // 2, known - 1 - rank))
    # Habits shift by an hour with the clocks, and hot days rise and fall more steeply than mild ones.
    low, high = (_with_neighbours(one, widen) for one, widen in ((low, np.fmin), (high, np.fmax)))
    change = change[:count]
    excess = np.nan_to_num(change - np.clip(change, low, high)) * (known >= FEWEST_DAYS - 1)
    by_day = np.abs(np.pad(excess, (0, -count % 24))).reshape(-1, 24).max(axis=1)
    least = np.fmax(STEP_SHARE * level, 6 * np.quantile(by_day, 0.7))
    strength = np.divide(excess, least, out=np.zeros(count), where=least > 0)
    steps = []
    for sign in (1, -1):
        for start, end in runs(sign * strength > 0.4):
            at = start + int((sign * strength[start:end]).argmax())
            size = change[at] - usual[at]
            # The share of the step that hour `at` already has, beyond half the usual change.
            done = (values[at] - values[at - 1] - usual[at] / 2) / size
            steps.append(Step(at + bool(done < 0.15), at + (not done > 0.85), size, abs(strength[at])))
    return sorted(steps)


def _with_neighbours(bound: FloatArray, widen: np.ufunc) -> FloatArray:
    """Half way to the bound of the hour before or after."""
    padded = np.pad(bound, 1, mode="edge")
    return (bound + widen(bound, widen(padded[:-2], padded[2:]))) / 2


def _undoes(step: Step, back: Step) -> bool:
    return (
        step.whole < back.first <= step.first + LONGEST_HOURS
        and 0.3 < -back.size / step.size < 3.3
        and step.strength * back.strength >= 1
    )


def _beyond_like_days(values: FloatArray, calendar: Calendar, step: Step, end: int) -> FloatArray:
    """From the step to `end`, in the direction of the step."""
    others = np.full(len(calendar.day), np.nan)
    others[: len(values)] = values
    others[step.first : end + 1] = np.nan
    at = np.arange(step.whole, min(end, len(values)))
    return np.sign(step.size) * (values[at] - calendar.expected(others, at))


def _is_shifted(values: FloatArray, calendar: Calendar, step: Step, end: int, level: FloatArray) -> bool:
    beyond = _beyond_like_days(values, calendar, step, end)
    beyond = beyond[~np.isnan(beyond)]
    least = max(SHIFT_SHARE * level[step.first], 0.4 * abs(step.size))
    return len(beyond) > 0 and bool(np.median(beyond) > least and np.quantile(beyond, 0.15) > 0)


def _faded(values: FloatArray, calendar: Calendar, step: Step) -> int | None:
    """The hour at which the load is like that before the step again, if it is within a week."""
    end = step.whole + 7 * 24
    beyond = _beyond_like_days(values[:end], calendar, step, end)
    back = np.flatnonzero(pd.Series(beyond).rolling(3).max().to_numpy() < 0.35 * abs(step.size))
    if len(back):
        return step.whole + int(back[0]) - 2
    return len(values) if end > len(values) else None
