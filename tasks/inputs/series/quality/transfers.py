"""Load that was switched to or from a feeder for some hours or days.

Weather moves a load gradually, however far. Switching moves it in one step, and back in another.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from tasks.inputs.series.quality.like_days import AROUND_DAYS, Calendar, at_that_time, daily_largest, runs

FEWEST_DAYS = 6
LONGEST_HOURS = 60 * 24
SHIFT_SHARE = 0.12  # of the level: by this much the hours between two steps must differ from like days
STEP_SHARE = 0.08  # by this much a step must pass what the days around do at that time
NOISE = 4  # and by this many times what the days around pass each other by
WEAKEST, PAIR, PAIR_IN_A_DAY = 0.3, 1.2, 4  # times the least step: for the weaker of a pair, and for their product
MOST_IDLE = 0.15  # of the hours; a load that is off more often is a machine, and steps as it likes
MOST_STEPS, MOST_TRIES = 300, 4
LONE_STEP = 2.5  # times the least step, for one with no step back


class LoadStep(NamedTuple):
    first: int  # the first hour that may have been touched
    whole: int  # the first that is wholly at the new level
    size: float
    strength: float  # 1 is just enough


def transfers(values: FloatArray, calendar: Calendar) -> tuple[BoolArray, BoolArray]:
    """The hours of transferred load, and those at which the level changes for good."""
    transferred, lasting = np.zeros((2, len(values)), bool)
    known = values[~np.isnan(values)]
    if len(known) < 24 * FEWEST_DAYS or (np.abs(known) < 0.05 * np.abs(known).mean()).mean() > MOST_IDLE:
        return transferred, lasting
    around = pd.Series(np.abs(values)).rolling(24 * 2 * AROUND_DAYS, center=True, min_periods=1).mean()
    level = np.fmax(around.to_numpy(), 0.8 * np.abs(known).mean())
    steps = sorted(_steps(values, level), key=lambda step: -step.strength)[:MOST_STEPS]
    for number, step in enumerate(steps):
        if step.strength < 1 or transferred[step.first - 1 : step.whole + 1].any():
            continue
        pairs = [sorted([step, other]) for other in steps[number + 1 :] if _undo(step, other)]
        pairs.sort(
            key=lambda pair: np.log(pair[1].first - pair[0].first + 48) / 2 - np.log(min(step[3] for step in pair))
        )
        others = np.where(transferred, np.nan, values)
        for there, back in pairs[:MOST_TRIES]:
            if not transferred[there.first : back.whole].any() and _is_shifted(
                others, calendar, there, back.first, level
            ):
                transferred[there.first : back.whole] = True
                break
        else:
            if step.strength < LONE_STEP:
                continue
            end = _faded(others, calendar, step)
            if end and step.size > 0 and _is_shifted(others, calendar, step, end, level):
                transferred[step.first : end] = True
            elif not end and _is_shifted(others[: step.whole + 7 * 24], calendar, step, len(values), level):
                lasting[step.first] = True
    return transferred, lasting


def _steps(values: FloatArray, level: FloatArray) -> list[LoadStep]:
    """Changes over two hours, as switching falls within an hour, that are both larger and sharper than usual."""
    padded = np.pad(values, 3, constant_values=np.nan)
    changes = padded[2:] - padded[:-2]
    change = changes[2:-2]
    (usual, large), (_, sharp) = (
        _unusual(steps_seen, level) for steps_seen in (change, change - np.nan_to_num(changes[:-4] + changes[4:]) / 2)
    )
    steps = []
    for sign in (1, -1):
        strength = np.minimum(sign * large, sign * sharp)
        for start, end in runs(strength > WEAKEST):
            at = start + int((sign * (change - usual))[start:end].argmax())
            size = change[at] - usual[at]
            # The share of the step that hour `at` already has, beyond half the usual change.
            done = (values[at] - values[at - 1] - usual[at] / 2) / size
            # A rise that fails to come, as on a holiday, is weak evidence.
            most = np.inf if sign * change[at] > 0 else 0.99
            steps.append(
                LoadStep(at + bool(done < 0.15), at + (not done > 0.85), size, min(strength[start:end].max(), most))
            )
    return steps


def _unusual(change: FloatArray, level: FloatArray) -> tuple[FloatArray, FloatArray]:
    """What is usual at each time of day on the days around; and how far each hour is beyond them, 1 being enough."""
    count = len(change)
    (around, known), rows = at_that_time(change), np.arange(count)
    rank = np.where(known > 14, 2, 1)  # leaves out the day itself, and one more fault
    low, usual, high = (around[rows, at] for at in (rank, known // 2, known - 1 - rank))
    excess = np.nan_to_num(change - np.clip(change, low, high)) * (known >= FEWEST_DAYS - 1)
    by_day = pd.Series(daily_largest(excess))
    noise = by_day.rolling(4 * AROUND_DAYS, center=True, min_periods=1).quantile(0.6).to_numpy().repeat(24)[:count]
    return usual, excess / np.fmax(STEP_SHARE * level, NOISE * noise)


def _undo(first_step: LoadStep, other: LoadStep) -> bool:
    """Within one day the evidence must be stronger, as a hot afternoon also rises and falls."""
    hours = abs(first_step.first - other.first)
    enough = first_step.strength * other.strength >= (PAIR if hours > 15 else PAIR_IN_A_DAY)
    return enough and 2 < hours <= LONGEST_HOURS and 0.3 < -other.size / first_step.size < 3.3


def _beyond_like_days(values: FloatArray, calendar: Calendar, step: LoadStep, end: int) -> FloatArray:
    """From the step to `end`, in the direction of the step."""
    others = np.full(len(calendar.day), np.nan)
    others[: len(values)] = values
    others[step.first : end + 1] = np.nan
    at = np.arange(step.whole, min(end, len(values)))
    return np.sign(step.size) * (values[at] - calendar.expected(others, at))


def _is_shifted(values: FloatArray, calendar: Calendar, step: LoadStep, end: int, level: FloatArray) -> bool:
    beyond = _beyond_like_days(values, calendar, step, end)
    beyond = beyond[~np.isnan(beyond)]
    least = max(SHIFT_SHARE * level[step.first], 0.4 * abs(step.size))
    return len(beyond) > 0 and bool(np.median(beyond) > least and np.quantile(beyond, 0.15) > 0)


def _faded(values: FloatArray, calendar: Calendar, step: LoadStep) -> int | None:
    """The hour at which the load is like that before the step again, if it is within a week."""
    end = step.whole + 7 * 24
    beyond = _beyond_like_days(values[:end], calendar, step, end)
    back = np.flatnonzero(pd.Series(beyond).rolling(3).max().to_numpy() < 0.35 * abs(step.size))
    if len(back):
        return step.whole + int(back[0]) - 2
    return len(values) if end > len(values) else None
