"""The least real power at one site that clears a limit, in the exact power flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray

STEPS = 20
TOLERANCE = 1e-6  # share of the power
SITES_AT_ONCE = 96

# How far the limit is passed in each trial, from the trials' positions, their sites, and the MW injected there.
Excess = Callable[[IntArray, IntArray, FloatArray], FloatArray]


class Relief(NamedTuple):
    site: int
    mw: float


def least_mw(excess: Excess, trials: IntArray, site: IntArray, guess_mw: FloatArray) -> FloatArray:
    """Find by the secant method the MW that clears each trial, with the sign of its guess; NaN if no amount would."""
    last_mw, mw = np.zeros(len(trials)), guess_mw / 2
    last, going = excess(trials, site, last_mw), np.arange(len(trials))
    for _ in range(STEPS):
        now = excess(trials[going], site[going], mw[going])
        slope = (now - last[going]) / (mw[going] - last_mw[going])
        helps = slope * guess_mw[going] < 0
        last[going], last_mw[going] = now, mw[going]
        mw[going] -= np.divide(now, slope, out=np.full(len(going), np.nan), where=helps)
        if not len(going := going[np.abs(mw[going] - last_mw[going]) > TOLERANCE * np.abs(mw[going])]):
            break
    mw[going] = np.nan
    return mw


def best_relief(excess: Excess, sites: IntArray, guess_mw: FloatArray) -> Relief | None:
    """Find the site that clears every hour with the least MW, or None. `sites` are in order along the feeder.

    The site is chosen in the hour of the largest guess. Of many sites a spread is tried, and then ever closer
    neighbours of the best. The steepest slope is no guide: the far end of a lateral gives out first.
    """
    peak = int(np.abs(guess_mw).argmax())
    while True:
        tried = np.unique(np.linspace(0, len(sites) - 1, SITES_AT_ONCE).round().astype(int))
        mw = np.abs(least_mw(excess, np.full(len(tried), peak), sites[tried], np.full(len(tried), guess_mw[peak])))
        if np.isnan(mw).all():
            return None
        best = int(np.nanargmin(mw))
        if len(tried) == len(sites):
            break
        sites = sites[tried[max(best - 2, 0)] : tried[min(best + 2, len(tried) - 1)] + 1]
    hours, site = np.arange(len(guess_mw)), np.full(len(guess_mw), sites[best])
    left = hours[(hours != peak) & ~(excess(hours, site, np.copysign(mw[best], guess_mw)) <= 0)]
    most = float(np.abs(least_mw(excess, left, site[left], guess_mw[left])).max(initial=mw[best]))
    return None if np.isnan(most) else Relief(int(sites[best]), most)
