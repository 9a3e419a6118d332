"""From the years that a forecast states to every year."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

T = TypeVar("T")


def yearly_peaks(
    years: range, first: float | None, peaks: Mapping[int, float], rates: Mapping[int, float], growth: float
) -> list[float]:
    """`first` is the peak of the first year, unless `peaks` has one; with neither, the load is 0 until one is stated.

    A year with a rate grows by it. Any other lies on the straight line to the next peak, or after the last peak
    grows by `growth`. A peak below 0 is no load.
    """
    yearly: list[float] = []
    for year in years:
        ahead = min((later for later, peak in peaks.items() if later > year and peak > 0), default=None)
        if year in peaks or not yearly:
            peak = peaks.get(year, first or 0.0)
        elif year in rates or ahead is None or not yearly[-1]:
            peak = yearly[-1] * (1 + rates.get(year, growth))
        else:
            peak = yearly[-1] + (peaks[ahead] - yearly[-1]) / (ahead - year + 1)
        yearly.append(max(peak, 0.0))
    return yearly


def carried_forward(years: range, first: T, stated: Mapping[int, T]) -> Sequence[T]:
    """A value holds from its year until the next one, even if that year lies before the first."""
    return [
        stated[max(known)] if (known := [stated_year for stated_year in stated if stated_year <= year]) else first
        for year in years
    ]
