"""How the power of a real resource is shared among the phases of its bus.

An inverter gives each phase the same, unless it stands on one. What sheds load takes it off the phases that carry it.
In a balanced model every bus is one site, and all of these are the same.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import ComplexArray, FloatArray, IntArray
from models.network.parts import Members

NO_LOAD_MW = 1e-12


class Outlets(NamedTuple):
    """The sites of some buses, a bus after another. Powers are by ([real, reactive], site or bus, hour)."""

    site: IntArray
    bus: IntArray  # by those sites: a position among the buses
    share: FloatArray | ComplexArray  # of its bus's power, by (site, hour or any)

    def in_hours(self, columns: IntArray) -> "Outlets":
        return self if self.share.shape[1] == 1 else self._replace(share=self.share[:, columns])

    def injected(self, power: FloatArray) -> FloatArray:
        """At each site, from the power of its bus."""
        return _times(self.share, power)

    def worth(self, prices: FloatArray) -> FloatArray:
        """What each site adds to the price of its bus's power, or to a slope, from its own."""
        return _times(self.share.conj(), prices)

    def by_bus(self, prices: FloatArray) -> FloatArray:
        """Those parts added up."""
        first, sites = np.flatnonzero(np.diff(self.bus, prepend=-1)), len(self.bus)
        if len(first) == sites:
            return self.worth(prices)
        adding = sparse.csr_array((np.ones(sites), np.arange(sites), np.append(first, sites)))
        return np.array([adding @ part for part in self.worth(prices)])


def _times(share: FloatArray | ComplexArray, power: FloatArray) -> FloatArray:
    if np.isrealobj(share):
        return share.real * power
    return share.real * power + share.imag * np.array([-power[1], power[0]])


class PhaseLoads(NamedTuple):
    """A load between two phases draws `S·V_a/(V_a − V_b)` at the first, so its parts are complex."""

    mw: sparse.csr_array  # by (site, profile)
    profiles: FloatArray  # by (profile, hour)


@dataclass(frozen=True, eq=False)
class Connection:
    sites: Members
    loads: PhaseLoads | None = None  # that it follows, where its bus has any
    phase: int | None = None  # on which it stands, as a position in PHASES; it gives nothing at a bus without it

    def following(self, profiles: FloatArray) -> "Connection":
        """Return it with other hours: those of these profiles."""
        return self if self.loads is None else replace(self, loads=self.loads._replace(profiles=profiles))

    def outlets(self, buses: IntArray, hours: IntArray) -> Outlets:
        """Both are positions: among the buses, and in the study's time."""
        if self.sites.phase is None:
            return Outlets(buses, np.arange(len(buses)), np.ones((len(buses), 1)))
        counts = self.sites.counts[buses]
        bus, first = np.repeat(np.arange(len(buses)), counts), np.cumsum(counts) - counts
        site = np.searchsorted(self.sites.owner, buses)[bus] + np.arange(len(bus)) - first[bus]
        share = (1 / counts[bus] if self.phase is None else 1.0 * (self.sites.phase[site] == self.phase))[:, None]
        if self.loads is None or len(site) == len(buses):
            return Outlets(site, bus, share)
        load = self.loads.mw[site] @ self.loads.profiles[:, hours]
        whole = np.add.reduceat(load.real, first)[bus]
        return Outlets(site, bus, np.where(whole > NO_LOAD_MW, load / np.maximum(whole, NO_LOAD_MW), share))

    def by_bus(self, prices: FloatArray, hours: IntArray) -> FloatArray:
        """The prices of every bus's power, or its slopes, from those of every site."""
        return prices if self.sites.phase is None else self.outlets(np.arange(self.sites.owners), hours).by_bus(prices)
