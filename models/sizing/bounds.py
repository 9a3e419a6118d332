"""What a sizing program's units share at a bus: the scenario's bounds, an option's own, and the load to shed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.sizing.options import Problem, Unit
from models.sizing.spread import Spread
from models.solvers.linear import Program, narrow


@dataclass(frozen=True, eq=False)
class Bounds:
    program: Program
    problem: Problem
    units: Sequence[Unit]
    spread: Spread
    idle: int  # the column that is always 0

    @property
    def scale(self) -> float:
        return self.problem.need.scale_mw

    def _together(self, members: list[int]) -> Iterator[tuple[list[int], IntArray]]:
        """Each set of these units that meet at a bus, with all the buses at which just they do."""
        at, sets = defaultdict[int, list[int]](list), defaultdict[tuple[int, ...], list[int]](list)
        for number in members:
            for bus in self.units[number].buses.tolist():
                at[bus].append(number)
        for bus, present in at.items():
            sets[tuple(present)].append(bus)
        return ((list(present), np.array(buses)) for present, buses in sets.items())

    def _share_out(self, members: list[int], buses: IntArray, most: FloatArray, columns: IntArray, sign: float) -> None:
        """At each of these buses, the members' `sign·columns` come to at most `most`, by (bus, hour or none)."""
        load = np.empty((len(members), columns.shape[1]))
        for row, number in enumerate(members):
            unit = self.units[number]
            at = np.argsort(unit.buses)[np.searchsorted(np.sort(unit.buses), buses)]
            share = self.spread.shares[number][at] if most.ndim > 1 else unit.weights[at, None]
            load[row] = (share / np.maximum(most.reshape(len(buses), -1), 1e-12)).max(axis=0)
        load *= columns[members] != self.idle
        hours = np.flatnonzero(load.max(axis=0) > 0)
        largest, t = load[:, hours].max(axis=0), np.arange(len(hours))
        if len(members) == 1:
            bound = sign / largest / self.scale
            narrow(self.program, columns[members[0], hours], *((-np.inf, bound) if sign > 0 else (bound, np.inf)))
            return
        terms: list[Term] = [
            (t, columns[number, hours], sign * own[hours] / largest) for number, own in zip(members, load, strict=True)
        ]
        self.program.constrain(len(t), terms, high=1 / largest / self.scale)

    def of_sizes(self, size: IntArray) -> None:
        """The scenario's bound holds for all that stands at a bus, and an option's own for all of that option."""
        everything = list(range(len(self.units)))
        bounds = [(everything, self.problem.offer.capacity[0])]
        for option in dict.fromkeys(unit.option for unit in self.units):
            own = [number for number in everything if self.units[number].option is option]
            bounds.append((own, np.maximum(self.problem.most_mw(option), self._owned_mw(own))))
        for units, most in bounds:
            for members, buses in self._together(units):
                if len(members) > 1 and len(buses := buses[np.isfinite(most[buses])]):
                    weights = np.zeros((len(members), self.spread.count))
                    for row, number in zip(weights, members, strict=True):
                        row[self.units[number].buses] = self.units[number].weights
                    rows = np.unique(weights[:, buses] * self.scale / most[buses], axis=1)
                    t = np.arange(rows.shape[1])
                    terms: list[Term] = [
                        (t, size[0 * t + number], own) for number, own in zip(members, rows, strict=True)
                    ]
                    self.program.constrain(len(t), terms, high=1.0)

    def _owned_mw(self, members: list[int]) -> FloatArray:
        found = np.zeros(self.spread.count)
        for unit in (self.units[number] for number in members):
            found[unit.buses] += unit.least_mw * unit.weights
        return found

    def of_output(self, columns: IntArray, hours: IntArray) -> None:
        problem, (P, Q) = self.problem, columns.swapaxes(0, 1)
        everything, options = list(range(len(self.units))), [unit.option for unit in self.units]
        shedding = [number for number in everything if options[number].load_share is not None]
        families = {(options[number].family, options[number].load_share or 1.0) for number in shedding}
        for family, share in sorted(families):
            for members, buses in self._together([one for one in shedding if options[one].family == family]):
                self._share_out(members, buses, share * problem.load(buses, hours), P, 1.0)
        for members, buses in self._together(shedding if len(families) > 1 else []):
            if len(members) > 1:
                self._share_out(members, buses, problem.load(buses, hours), P, 1.0)
        most_mw, most_mvar = problem.offer.capacity
        for members, buses in self._together(everything):
            if len(buses := buses[most_mvar[buses] < most_mw[buses]]):
                for sign in (1.0, -1.0):
                    self._share_out(members, buses, most_mvar[buses, None], Q, sign)
        if not problem.offer.absorbs:
            barred = P[:, np.isin(hours, problem.need.hours[problem.need.absorbing])].ravel()
            narrow(self.program, barred[barred != self.idle], 0.0, np.inf)
