"""The least-cost DER among some units, in some hours, as a mixed-integer linear program.

    min  Σ units (per_mw·K + per_mwh_held·E + per_site·y + per_mwh·delivered)  +  Σ parts annual_cost·z

`K` and `E` are a unit's size and the energy that it holds, `y` is 1 if its site is used or its indivisible bid is
taken, and `z` is 1 if a part is built. Each unit's output lies in `K` times what one MW of its kind can do, within
its buses' load and the scenario's bounds. The network's limits come in as tangents, from `cuts.py`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray, Term
from models.resources.kinds import Window, spans
from models.resources.scaled import Scaled
from models.sizing.cuts import Cuts
from models.sizing.options import Holding, Plan, Problem, Unit
from models.solvers.linear import LinearProgram, Program

# In the program, sizes are multiples of the need, and covering the need costs about this much.
TYPICAL_COST = 1e3
LEAST_COST = 0.05  # of a size or a choice, so that what is free is not bought without end
EFFORT = 5e-4  # of calling on a resource for an hour, so that it is left alone where it does nothing
LARGEST, LARGEST_SITE = 1e3, 1e2  # size, and size where a site has a fixed cost
NOTHING = 1e-7
GAP, MOST_CHOICES = 3e-4, 20
ROUGH_GAP, ROUGH_SLACK = 1e-2, 4e-3  # of the cost, and of the need


class Answer(NamedTuple):
    plan: Plan
    output: FloatArray  # MW by (holding, [real, reactive], hour)
    x: FloatArray


class Spread:
    """Units' output at their buses."""

    def __init__(self, problem: Problem, units: Sequence[Unit], hours: IntArray) -> None:
        self.count, self.buses = problem.offer.capacity.shape[1], [unit.buses for unit in units]
        self.shares = [unit.shares(problem.load, hours) for unit in units]

    def at_buses(self, output: FloatArray, rows: IntArray) -> FloatArray:
        der = np.zeros((2, self.count, len(rows)))
        for buses, shares, power in zip(self.buses, self.shares, output, strict=True):
            der[:, buses] += shares[:, rows] * power[:, None]
        return der

    def of_units(self, by_bus: FloatArray, rows: IntArray) -> FloatArray:
        found = [
            (by_bus[:, at] * shares[:, rows]).sum(axis=1) for at, shares in zip(self.buses, self.shares, strict=True)
        ]
        return np.reshape(found, (len(found), 2, len(rows)))


def new_program(engine: str) -> Program:
    if engine == "native":
        return LinearProgram()
    from models.solvers.pyomo_program import PyomoProgram

    return PyomoProgram(engine)


class SizingModel:
    def __init__(
        self,
        problem: Problem,
        units: Sequence[Unit],
        window: Window,
        built: frozenset[str],
        shifts: Sequence[Window] = (),
    ) -> None:
        """The parts named in `built` stand already. The problem's others may be built.

        With `shifts`, each unit runs in its own part of the window, and gives nothing in the rest.
        """
        self.problem, self.units, self.window, self.scale = problem, units, window, problem.need.scale_mw
        self.program, self.spread = new_program(problem.engine), Spread(problem, units, window.hours)
        self._costs: list[tuple[IntArray, FloatArray | float]] = []
        self._choices: list[int] = []
        self._money = _typical_cost(problem, units) / TYPICAL_COST
        self._in_need = np.isin(window.hours, problem.need.hours)
        self.size, self.energy = self.program.variables(len(units)), self.program.variables(len(units))
        self._idle = int(self.program.variables(1, 0.0, 0.0)[0]) if shifts else -1
        columns = [self._add_unit(k, unit, shifts[k] if shifts else window) for k, unit in enumerate(units)]
        self.columns = np.reshape(columns, (len(units), 2, len(window.hours))).astype(np.int64)
        self._bound_sizes()
        self._bound_output()
        self.parts = tuple((part, self._choice(part.annual_cost, taken=part.label in built)) for part in problem.parts)
        self.cuts = Cuts(self.program, problem.need, window.hours, self.columns, self.spread, self.parts, self._idle)
        at = np.concatenate([np.empty(0, np.int64), *(columns for columns, _ in self._costs)])
        each = np.concatenate([[], *(np.full(len(columns), cost) for columns, cost in self._costs)])
        self._cost = np.bincount(at, each).astype(float)
        self.program.set_cost(np.unique(at), self._cost[np.unique(at)])

    def _choice(self, cost: float, taken: bool = False) -> int:
        column = self.program.variables(1, float(taken), 1.0)
        self._costs.append((column, cost / self._money + LEAST_COST))
        self._choices += [] if taken else column.tolist()
        return int(column[0])

    def _add_unit(self, number: int, unit: Unit, window: Window) -> IntArray:
        program, option, per_need = self.program, unit.option, self.scale / self._money
        own, output = np.searchsorted(self.window.hours, window.hours), np.full((2, len(self.window.hours)), self._idle)
        K, E, one = self.size[[number]], self.energy[[number]], np.zeros(1, np.int64)
        most = float((self.problem.most_mw(option)[unit.buses] / unit.weights).min()) / self.scale
        most = min(most, np.inf if option.is_bid else LARGEST_SITE if option.price.per_site else LARGEST)
        program.set_bounds(K, unit.least_mw / self.scale, max(most, unit.least_mw / self.scale))
        program.set_bounds(E, unit.least_mwh / self.scale, np.inf)
        per_mw = option.price.per_mw
        if not option.divisible:
            whole = float(option.most_mw.sum()) / self.scale
            program.constrain(1, [(one, K, 1.0), (one, one + self._choice(0.0), -whole)], 0.0, 0.0)
        elif option.price.per_site and not unit.least_mw:
            if unit.usual_mw is None:
                program.constrain(1, [(one, K, 1.0), (one, one + self._choice(option.price.per_site), -most)], high=0.0)
            else:  # as if its sites were filled one after another
                per_mw += option.price.per_site / unit.usual_mw.mean()
        self._costs += [
            (K, per_mw * per_need + LEAST_COST),
            (E, option.price.per_mwh_held * per_need + LEAST_COST / 10),
        ]

        operation = option.resource.operate(Scaled(program, int(K[0])), window)
        program.constrain(1, [(one, E, 1.0), (one, K, -option.held[0])], low=0.0)
        program.constrain(1, [(one, E, 1.0), (one, K, -option.held[1])], high=0.0)
        if option.held[0] < option.held[1]:
            t = np.arange(len(operation.stored))
            program.constrain(len(t), [(t, operation.stored, 1.0), (t, E[0 * t], -1.0)], high=0.0)

        P, alone = operation.output[0], option.resource.left_alone(len(window.day))[0, window.hours]
        for columns, weight in operation.effort:  # what rewards the sun must not reward size
            self._costs += [(columns, EFFORT * weight), (K, EFFORT * max(-weight, 0.0) * alone.sum())]
        self._costs.append((P, -0.5 * EFFORT * self._stress[own] * (alone == 0)))  # recharge when the load is low
        if option.price.per_mwh:
            paid, t = program.variables(len(P)), np.arange(len(P))
            unasked = alone * ~self._in_need[own]
            program.constrain(len(t), [(t, P, 1.0), (t, K[0 * t], -unasked), (t, paid, -1.0)], high=0.0)
            self._costs.append((paid, option.price.per_mwh * per_need * self._counted(number)[own]))
            span, hour = self._outages
            if (running := np.isin(hour, own)).any():
                span, hour = span[running], np.searchsorted(own, hour[running])
                worst, row = program.variables(1), np.arange(span[-1] + 1)
                program.constrain(len(row), [(span, paid[hour], 1.0), (row, worst[0 * row], -1.0)], high=0.0)
                self._costs.append((worst, option.price.per_mwh * per_need))
        output[:, own] = operation.output
        return output

    @cached_property
    def _outages(self) -> tuple[IntArray, IntArray]:
        """Pairs of a repair's number and an hour of need in it. Energy is paid for in the worst one, once a year."""
        window, own = self.window, np.flatnonzero(self.window.held_ready & self._in_need)
        span, member = spans(window.hours[own], window.standby.repair_hours if window.standby else 1)
        return span, own[member]

    @cached_property
    def _stress(self) -> FloatArray:
        """By hour: the feeder's import, from 0 at its least to 1 at its most."""
        found = np.zeros(len(self.window.hours))
        for block in self.problem.need.limits.blocks(self.window.hours):
            found[block.rows] = np.nan_to_num(block.point.imported[0])
        return (found - found.min()) / max(np.ptp(found), 1e-9)

    def _counted(self, number: int) -> FloatArray:
        """By hour: the MWh of a year that one MW of the unit's output stands for."""
        repeats = 1.0 if self.window.repeats is None else self.window.repeats
        counted = self.problem.per_year[self.window.hours] * repeats * ~(self.window.held_ready & self._in_need)
        return counted * self.spread.shares[number].sum(axis=0)

    def _together(self, members: list[int]) -> Iterator[tuple[list[int], IntArray]]:
        """Each set of these units that meet at a bus, with all the buses at which just they do."""
        present = np.zeros((len(members), self.spread.count), bool)
        for row, number in enumerate(members):
            present[row, self.units[number].buses] = True
        used = np.flatnonzero(present.any(axis=0))
        if len(used):
            sets, which = np.unique(present[:, used], axis=1, return_inverse=True)
            for number, own in enumerate(sets.T):
                yield np.array(members)[own].tolist(), used[which == number]

    def _share_out(self, members: list[int], buses: IntArray, most: FloatArray, columns: IntArray, sign: float) -> None:
        """At each of these buses, the members' `sign·columns` come to at most `most`, by (bus, hour or none)."""
        load = np.empty((len(members), columns.shape[1]))
        for row, number in enumerate(members):
            unit = self.units[number]
            at = np.argsort(unit.buses)[np.searchsorted(np.sort(unit.buses), buses)]
            share = self.spread.shares[number][at] if most.ndim > 1 else unit.weights[at, None]
            load[row] = (share / np.maximum(most.reshape(len(buses), -1), 1e-12)).max(axis=0)
        load *= columns[members] != self._idle
        hours = np.flatnonzero(load.max(axis=0) > 0)
        largest, t = load[:, hours].max(axis=0), np.arange(len(hours))
        terms: list[Term] = [
            (t, columns[number, hours], sign * own[hours] / largest) for number, own in zip(members, load, strict=True)
        ]
        self.program.constrain(len(t), terms, high=1 / largest / self.scale)

    def _bound_sizes(self) -> None:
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
                        (t, self.size[0 * t + number], own) for number, own in zip(members, rows, strict=True)
                    ]
                    self.program.constrain(len(t), terms, high=1.0)

    def _owned_mw(self, members: list[int]) -> FloatArray:
        found = np.zeros(self.spread.count)
        for unit in (self.units[number] for number in members):
            found[unit.buses] += unit.least_mw * unit.weights
        return found

    def _bound_output(self) -> None:
        problem, hours, (P, Q) = self.problem, self.window.hours, self.columns.swapaxes(0, 1)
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
            self.program.constrain(len(barred), [(np.arange(len(barred)), barred, 1.0)], low=0.0)

    def solve(self, roughly: bool = False) -> Answer:
        """Whole choices are made on the tangents so far, and then held while the replay adds more.

        A rough answer may pass a limit by a little, and serves only to choose among units.
        """
        program, choices, tried = self.program, np.array(self._choices, np.int64), set[bytes]()
        self.cuts.slack, gap = (ROUGH_SLACK, ROUGH_GAP) if roughly else (0.0, GAP)
        x = self.cuts.settle()  # with each choice taken in part
        if self.cuts.shortfall(x) or not len(choices) or np.abs(x[choices] - x[choices].round()).max() < NOTHING**1.5:
            return self._answer(x)
        for _ in range(MOST_CHOICES):
            self.cuts.allow_unmet(False)
            program.set_bounds(choices, 0.0, 1.0)
            program.set_whole(choices, True, gap / 3)
            bound = self.cuts.solve()
            hopeless, chosen = self.cuts.elastic, np.round(bound[choices]) + 0.0
            program.set_whole(choices, False)
            program.set_bounds(choices, chosen, chosen)
            x = self.cuts.settle()
            close = self._objective(x) <= self._objective(bound) * (1 + gap) and not self.cuts.shortfall(x)
            if close or chosen.tobytes() in tried or (hopeless and self.cuts.shortfall(x)):
                break
            tried.add(chosen.tobytes())
        return self._answer(x)

    def _objective(self, x: FloatArray) -> float:
        return float(self._cost @ x[: len(self._cost)])

    def _answer(self, x: FloatArray) -> Answer:
        output, used, holdings = self.cuts.output(x), np.flatnonzero(x[self.size] > NOTHING), []
        for number in used.tolist():
            unit, P = self.units[number], output[number, 0]
            mw, mwh = x[[self.size[number], self.energy[number]]] * self.scale
            alone = unit.option.resource.left_alone(len(self.window.day))[0, self.window.hours]
            given, (span, hour) = np.maximum(P - mw * alone * ~self._in_need, 0.0), self._outages
            delivered = given @ self._counted(number) + np.bincount(span, given[hour]).max(initial=0.0)
            mw, mwh = max(mw, unit.least_mw), max(mwh, unit.least_mwh)
            holdings.append(Holding(unit, float(mw), float(mwh), float(delivered), float(np.abs(P).max())))
        built = tuple(part for part, column in self.parts if x[column] > 0.5)
        engine = getattr(self.program, "engine", self.problem.engine)
        moved = "" if engine == self.problem.engine else engine
        return Answer(Plan(tuple(holdings), built, self.cuts.shortfall(x), self.program.proven, moved), output[used], x)


def _typical_cost(problem: Problem, units: Sequence[Unit]) -> float:
    """Of covering the need in one way or another."""
    need, costs = problem.need, [part.annual_cost for part in problem.parts]
    mwh = float(need.mw @ problem.per_year[need.hours])
    for option in dict.fromkeys(unit.option for unit in units):
        price = option.price
        per_mw = price.per_mw + price.per_mwh_held * option.held[0]
        costs.append(per_mw * need.scale_mw + price.per_site + price.per_mwh * mwh)
    paid = [cost for cost in costs if cost > 1e-6]
    return float(np.exp(np.log(paid).mean())) if paid else 1.0
