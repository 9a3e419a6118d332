"""Synthetic weather, and a load of known law."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def _wandering(rng, count, memory):
    """Of unit variance."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


def temperature(first_year, years, seed=1):
    """In °C, with spells of some days."""
    time = pd.date_range(f"{first_year}-01-01", f"{first_year + years - 1}-12-31 23:00", freq="h")
    usual = 13 - 11 * np.cos(2 * np.pi * (time.dayofyear - 20) / 365.25) + 4 * np.cos(2 * np.pi * (time.hour - 15) / 24)
    return pd.Series(usual + 4 * _wandering(np.random.default_rng(seed), len(time), 0.985), time)


def load(air, seed=2, noise=0.3, heating=0.13, cooling=0.25):
    """In MW: a working day's profile, cooling above 20 °C, heating below 10 °C, and noise that lasts some hours."""
    time = air.index
    profile = (4 + np.exp(-(((time.hour - 17) / 4) ** 2))) * np.where(time.dayofweek < 5, 1.0, 0.85)
    by_weather = cooling * np.maximum(air - 20, 0) + heating * np.maximum(10 - air, 0)
    return profile + by_weather + noise * _wandering(np.random.default_rng(seed), len(time), 0.8)


def true_peaks(air, return_years, draws=40, **law):
    """By season: the quantile of the law's own peaks over these years, each on every weekday and with fresh noise."""
    summer, peaks = air.index.month.isin(range(5, 11)), []
    for draw in range(draws):
        moved = load(air.set_axis(air.index + pd.Timedelta(days=draw % 7)), 100 + draw, **law).set_axis(air.index)
        peaks.append(moved.groupby([summer, air.index.year]).max())
    found = pd.concat(peaks).groupby(level=0).quantile(1 - 1 / return_years)
    return {"summer": found[True], "winter": found[False]}
