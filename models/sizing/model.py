"""The least-cost DER among some units, in some hours, as a mixed-integer linear program.

    min  Σ units (per_mw·K + per_mwh_held·E + per_site·y + per_mwh·delivered)  +  Σ parts annual_cost·z

`K` and `E` are a unit's size and the energy that it holds, `y` is 1 if its site is used or its indivisible bid is
taken, and `z` is 1 if a part is built. Each unit's output lies in `K` times what one MW of its kind can do, within
its buses' load and the scenario's bounds. The network's limits come in as tangents, from `cuts.py`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import FloatArray, IntArray
from models.resources.kinds import DemandResponse, Inverter, Window, spans
from models.resources.scaled import Scaled
from models.sizing.bounds import Bounds
from models.sizing.cuts import Cuts
from models.sizing.options import Holding, Plan, Problem, Unit
from models.sizing.recharge import Gains
from models.sizing.spread import Spread
from models.solvers.linear import LinearProgram, Program, narrow

# In the program, sizes are multiples of the need, and covering the need costs about this much.
TYPICAL_COST = 1e3
LEAST_COST = 0.05  # of a size or a choice, so that what is free is not bought without end
EFFORT = 5e-4  # of calling on a resource for an hour, so that it is left alone where it does nothing
SPARING = 1 / 6  # of that, for sun that is not called for
LARGEST, LARGEST_SITE = 1e3, 1e2  # size, and size where a site has a fixed cost
NOTHING = 1e-7
GAP, MOST_CHOICES = 3e-4, 20
ROUGH_GAP, ROUGH_SLACK = 1e-2, 4e-3  # of the cost, and of the need


class Answer(NamedTuple):
    plan: Plan
    output: FloatArray  # MW by (holding, [real, reactive], hour)
    x: FloatArray
    gains: list[Gains]  # by holding


def new_program(engine: str) -> Program:
    if engine == "native":
        return LinearProgram(as_written=True)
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
        self._gaps: list[tuple[IntArray, IntArray]] = []  # by unit: its hours, and the gaps between them
        self._money = _typical_cost(problem, units) / TYPICAL_COST
        self._in_need = np.isin(window.hours, problem.need.hours)
        self.size, self.energy = self.program.variables(len(units)), self.program.variables(len(units))
        self._idle = int(self.program.variables(1, 0.0, 0.0)[0]) if shifts else -1
        columns = [self._add_unit(k, unit, shifts[k] if shifts else window) for k, unit in enumerate(units)]
        self.columns = np.reshape(columns, (len(units), 2, len(window.hours))).astype(np.int64)
        bounds = Bounds(self.program, problem, units, self.spread, self._idle)
        bounds.of_sizes(self.size)
        bounds.of_output(self.columns, window.hours)
        self.parts = tuple((part, self._choice(part.annual_cost, taken=part.label in built)) for part in problem.parts)
        inverters = np.array([isinstance(unit.option.resource, Inverter) for unit in units], bool)
        given = self.columns, self.spread, self.parts, self._idle, self.columns[inverters, 1].ravel()
        self.cuts = Cuts(self.program, problem.need, window.hours, *given)
        at = np.concatenate([np.empty(0, np.int64), *(columns for columns, _ in self._costs)])
        each = np.concatenate([[], *(np.full(len(columns), cost) for columns, cost in self._costs)])
        self._cost = np.bincount(at, each).astype(float)
        self.program.set_cost(np.flatnonzero(self._cost), self._cost[self._cost != 0])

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

        if unit.stint:
            window = window._replace(repeats=unit.stint.events[window.hours])
        operation = option.resource.operate(Scaled(program, int(K[0])), window)
        self._gaps.append((window.hours, operation.gaps))
        program.constrain(1, [(one, E, 1.0), (one, K, -option.held[0])], low=0.0)
        program.constrain(1, [(one, E, 1.0), (one, K, -option.held[1])], high=0.0)
        if option.held[0] < option.held[1]:
            t = np.arange(len(operation.stored))
            program.constrain(len(t), [(t, operation.stored, 1.0), (t, E[0 * t], -1.0)], high=0.0)
        if window.full_at is not None and len(operation.stored):
            last = (np.searchsorted(window.hours, window.full_at) - 1) % len(window.hours)
            program.constrain(1, [(one, operation.stored[[last]], 1.0), (one, E, -1.0)], low=0.0)

        P, alone = operation.output[0], option.resource.left_alone(len(window.day))[0, window.hours]
        sparing = self.problem.need.is_scattered and unit.only_generates  # much idle sun meets many voltage limits
        for columns, rewarded in operation.effort:  # what rewards the sun must not reward size
            weight = SPARING * np.abs(rewarded) if sparing else rewarded
            self._costs += [(columns, EFFORT * weight), (K, EFFORT * -np.min(weight, initial=0.0) * alone.sum())]
        self._costs.append((P, -0.5 * EFFORT * self._stress[own] * (alone == 0)))  # recharge when the load is low
        if option.price.per_mwh:
            paid, t = P, np.arange(len(P))
            if not isinstance(option.resource, DemandResponse):  # which never draws, and does nothing unasked
                paid, unasked = program.variables(len(P)), alone * ~self._in_need[own]
                program.constrain(len(t), [(t, P, 1.0), (t, K[0 * t], -unasked), (t, paid, -1.0)], high=0.0)
            counted = self._counted(number)[own] * (unit.stint.energy if unit.stint else 1.0)
            self._costs.append((paid, option.price.per_mwh * per_need * counted))
            span, hour = self._outages
            if (running := np.isin(hour, own)).any():
                span, hour = span[running], np.searchsorted(own, hour[running])
                worst, row = program.variables(1), np.arange(span[-1] + 1)
                program.constrain(len(row), [(span, paid[hour], 1.0), (row, worst[0 * row], -1.0)], high=0.0)
                self._costs.append((worst, option.price.per_mwh * per_need))
        if np.isfinite(swing := (self.problem.need.swing_mw[unit.buses] / unit.weights).min() / self.scale):
            narrow(program, operation.output.ravel(), -swing, swing)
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
        found = self.problem.imported[self.window.hours]
        return (found - found.min()) / max(np.ptp(found), 1e-9)

    def _counted(self, number: int) -> FloatArray:
        """By hour: the MWh of a year that one MW of the unit's output stands for."""
        repeats = 1.0 if self.window.repeats is None else self.window.repeats
        counted = self.problem.per_year[self.window.hours] * repeats * ~(self.window.held_ready & self._in_need)
        return counted * self.spread.shares[number].sum(axis=0)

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

    def relaxed(self) -> Answer:
        """A rough answer in which each choice may be taken in part. If it falls short, so does any other."""
        self.cuts.slack = ROUGH_SLACK
        return self._answer(self.cuts.settle())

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
        plan = Plan(tuple(holdings), built, self.cuts.shortfall(x), self.program.proven, moved)
        return Answer(plan, output[used], x, [self._gains(number, x) for number in used.tolist()])

    def _gains(self, number: int, x: FloatArray) -> Gains:
        (hours, gaps), count = self._gaps[number], len(self.window.day)
        position, left, resumed = gaps[:, x[gaps[2]] - x[gaps[1]] > NOTHING**1.5]
        first = (hours[position - 1] + 1) % count
        return Gains(first, (hours[position] - first) % count, (x[resumed] - x[left]) * self.scale)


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
