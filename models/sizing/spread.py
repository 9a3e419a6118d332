"""Where the output of a program's units enters the network."""

from collections.abc import Sequence

import numpy as np

from models.arrays import FloatArray, IntArray
from models.sizing.options import Problem, Unit


class Spread:
    """A `Placement` of some units in some hours."""

    def __init__(self, problem: Problem, units: Sequence[Unit], hours: IntArray) -> None:
        self.count, self._sites = problem.offer.capacity.shape[1], len(problem.need.limits.network.sites)
        self.shares = [unit.shares(problem.load, hours) for unit in units]  # of each unit's buses
        each = (problem.connection(unit.option).outlets(unit.buses, hours) for unit in units)
        self._outlets = [
            own._replace(share=own.share * shares[own.bus]) for own, shares in zip(each, self.shares, strict=True)
        ]

    def at_sites(self, output: FloatArray, rows: IntArray) -> FloatArray:
        der = np.zeros((2, self._sites, len(rows)))
        for number in np.flatnonzero(output.any(axis=(1, 2))).tolist():
            own = self._outlets[number].in_hours(rows)
            der[:, own.site] += own.injected(output[number, :, None])
        return der

    def of_units(self, by_site: FloatArray, rows: IntArray) -> FloatArray:
        found = [own.in_hours(rows).worth(by_site[:, own.site]).sum(axis=1) for own in self._outlets]
        return np.reshape(found, (len(found), 2, len(rows)))
