"""Spikes, dropouts and frozen runs in unbroken hours. Each is judged against the series' own habits."""

import numpy as np
import pandas as pd

from models.arrays import BoolArray, FloatArray
from tasks.inputs.series.quality.like_days import Calendar, at_that_time, daily_largest, runs

FEWEST_HOURS = 12
SPIKE_HOURS = 3
SPIKE_SHARE = 0.25  # of the level around it; twice that with less than a week to judge by
SPIKE_DEGREES = 15.0
FROZEN_HOURS = 5
STRAIGHT_HOURS = 12
NEAR_ZERO, CLEAR_OF_ZERO = 0.05, 0.15  # of the upper quartile


def _size(values: FloatArray) -> float:
    """The upper quartile of the hours that are not 0."""
    sizes = np.abs(values[~np.isnan(values) & (values != 0)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else 0.0


def spikes(values: FloatArray, least: float | None = None) -> FloatArray:
    """By how much each hour of a spike leaves the hours around it, and 0 in all others."""
    known = ~np.isnan(values)
    if known.sum() < FEWEST_HOURS:
        return np.zeros(len(values))
    around = pd.Series(values).rolling(2 * SPIKE_HOURS + 1, center=True, min_periods=3).median().to_numpy()
    away, share = values - around, SPIKE_SHARE
    if known.sum() >= 7 * 24:  # what is usual is the shape of the days around, and what one day in eight adds to it
        others, count = at_that_time(away)
        beyond = away - others[np.arange(len(away)), count // 2]
        by_day = daily_largest(beyond)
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
    """Hours at about zero, in a series that otherwise stays clear of it."""
    size, known = _size(values), ~np.isnan(values)
    low = np.abs(values) <= NEAR_ZERO * size
    others = np.abs(values[known & ~low])
    if len(others) < FEWEST_HOURS or not low.any():
        return np.zeros(len(values), bool)
    spans = runs(low)
    crosses = min((values > NEAR_ZERO * size).sum(), (values < -NEAR_ZERO * size).sum()) > 0.002 * len(others)
    if crosses or np.quantile(others, 0.02) < CLEAR_OF_ZERO * size or len(spans) > max(3, known.sum() / 24 / 5):
        return np.zeros(len(values), bool)
    if known.sum() < 7 * 24 and len(spans) > 1 and len({start % 24 for start, _ in spans[1:]}) < len(spans) - 1:
        return np.zeros(len(values), bool)  # every night
    is_dropout = low.copy()
    for start, end in spans:  # the hours in which it began and ended
        for edge, beyond in ((start - 1, start - 2), (end, end + 1)):
            if 0 <= beyond < len(values) and abs(values[edge]) < 0.7 * abs(values[beyond]):
                is_dropout[edge] = True
    return is_dropout


def frozen(values: FloatArray, calendar: Calendar) -> BoolArray:
    """One value held, or a straight line drawn across an outage, where like days move."""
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
    if np.isnan(like).any():
        return False
    return bool(np.ptp(like - values[at]) > max(4 * grain, 0.03 * _size(values)))
