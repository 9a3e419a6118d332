"""The firm kW: the least real power, on call in any hour, that holds every limit. It may stand on any phase."""

from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray
from models.network.connection import Connection
from models.network.interface import Offer
from models.network.parts import Members
from models.sizing.cuts import Cuts, Shortfall
from models.sizing.need import RELIEVES, Need, Peak
from models.solvers.linear import LinearProgram

ALL_SITES, BEST_SITES = 200, 24
PLAIN_CUTS = 10  # the program is small, and many sites are nearly as good as the best


class Firm(NamedTuple):
    mw: FloatArray  # by site
    shortfall: Shortfall | None = None

    @property
    def total_mw(self) -> float:
        return np.nan if self.shortfall else float(self.mw.sum())


class _AtSites(NamedTuple):
    sites: IntArray
    all_sites: int

    def at_sites(self, output: FloatArray, rows: IntArray) -> FloatArray:
        der = np.zeros((2, self.all_sites, len(rows)))
        der[:, self.sites] = output.swapaxes(0, 1)
        return der

    def of_units(self, by_site: FloatArray, rows: IntArray) -> FloatArray:
        return by_site[:, self.sites].swapaxes(0, 1)


def firm_power(need: Need, offer: Offer) -> Firm:
    """It is sized on the worst hours. Any other hour that the answer cannot be seen to clear joins them."""
    bus = need.limits.network.sites.owner
    if not len(need.hours):
        return Firm(np.zeros(len(bus)))
    by_site = need.met_by(Connection(Members.one_each(len(bus))))
    hours = np.unique([peak.hour for peak in by_site.leading])
    most = np.minimum(offer.capacity[0], np.minimum(need.swing_mw, 1e3 * need.scale_mw))[bus] * by_site.useful
    tried = most * _promising(by_site.leading, most, (need.hosting_mw / need.limits.network.sites.counts)[bus])
    while True:
        firm, output = _sized(need, offer, hours, tried)
        if firm.shortfall and (tried < most).any():
            tried = most
            continue
        if firm.shortfall or not len(left := _not_cleared(need, offer, firm.mw, hours, output)):
            return firm
        hours = np.union1d(hours, need.hours[left[np.argsort(-need.mw[left])[: len(hours)]]])


def _promising(leading: list[Peak], most_mw: FloatArray, hosting_mw: FloatArray) -> BoolArray:
    """By site. Of very many: for each leading limit the best that could clear it, and a spread of the next best."""
    kept = np.full(len(most_mw), np.count_nonzero(most_mw) <= ALL_SITES)
    for peak in leading:
        order = np.argsort(-peak.relief * (most_mw > 0), kind="stable")[: np.count_nonzero(peak.relief * most_mw)]
        room = np.cumsum(np.minimum(most_mw, hosting_mw)[order])
        kept[order[: max(np.searchsorted(room, 2 * peak.mw) + 1, BEST_SITES)]] = True
        useful = order[peak.relief[order] >= RELIEVES]
        kept[useful[:: 1 + len(useful) // BEST_SITES]] = True
    return kept


def _sized(need: Need, offer: Offer, hours: IntArray, most: FloatArray) -> tuple[Firm, FloatArray]:
    """And its MW by (site, hour)."""
    sites, program = np.flatnonzero(most > 0), LinearProgram()
    count, place = len(sites) * len(hours), _AtSites(sites, len(most))
    size = program.variables(len(sites), 0.0, most[sites] / need.scale_mw)
    P, row = program.variables(count, -np.inf if offer.absorbs else 0.0), np.arange(count)
    program.set_cost(size, 1e3)
    owners, bus, phases = np.unique(need.limits.network.sites.owner[sites], return_inverse=True, return_counts=True)
    if phases.max(initial=0) > 1:  # the scenario bounds a bus's phases together
        program.constrain(len(owners), [(bus, size, 1.0)], high=offer.capacity[0, owners] / need.scale_mw)
    for sign in (1.0, -1.0)[: 1 + offer.absorbs]:
        program.constrain(count, [(row, P, sign), (row, np.repeat(size, len(hours)), -1.0)], high=0.0)
    columns = np.array([P, np.repeat(program.variables(1, 0.0, 0.0), count)]).reshape(2, len(sites), len(hours))
    cuts = Cuts(program, need, hours, columns.swapaxes(0, 1), place)
    cuts.plain_cuts = PLAIN_CUTS
    x = cuts.settle()
    output = place.at_sites(cuts.output(x), np.arange(len(hours)))[0]
    return Firm(np.abs(output).max(axis=1), cuts.shortfall(x)), output


def _not_cleared(need: Need, offer: Offer, mw: FloatArray, hours: IntArray, output: FloatArray) -> IntArray:
    """Positions in the hours of need. It tries all the power, then that of each sized hour, whole or in part."""
    left, sign = np.flatnonzero(~np.isin(need.hours, hours)), np.where(need.absorbing & offer.absorbs, -1.0, 1.0)
    for shape, way in ((mw, sign), *((column, np.ones(len(sign))) for column in output.T)):
        for spare in (np.inf, 1.2):
            if len(left):
                share = (way * np.minimum(spare * need.mw / need.scale_mw, 1.0))[left]
                der = np.array([shape, 0 * shape])[..., None]
                left = left[need.limits.broken(need.hours[left], lambda rows, a=der, b=share: a * b[rows])]  # type: ignore[misc]
    return left
