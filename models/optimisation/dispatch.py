"""The hourly operation of some units in one period, as rows of a program: their own limits, and the network's."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, Term
from models.optimisation.bounds import bound_output
from models.optimisation.cuts import Cuts, tangents
from models.optimisation.days import RepresentativeDays
from models.optimisation.limits import FAINT, TOLERANCE_MW, TOLERATED, ReplayedHours
from models.optimisation.need import YearNeed
from models.optimisation.problem import MW, MWH, SITES, DerUnit, Problem, Shortfall
from models.optimisation.shortfall import Slack
from models.resources.kinds import FixedProfile, Operation, spans
from models.resources.scaled import Scaled
from models.solvers.linear import LinearProgram

EFFORT = 1e-4  # the cost of calling on a MW for an hour, so that DER is left alone where it does nothing
FIRST_MARGIN = 1e-5  # of the need: how far inside a limit a cut aims. Each failure doubles it, up to the excess
NONE_OUT = np.full((2, 1), -1)


class PeriodColumns(NamedTuple):
    """Those of one period in the investment model."""

    held: IntArray  # by (size, unit)
    built: IntArray  # by part
    energy: int


class PeriodInput(NamedTuple):
    """What a program is told of one period."""

    days: RepresentativeDays
    built: BoolArray  # by part: it is built for certain
    cuts: Callable[[], Iterable[Cuts]]  # by site; they may be too many to keep
    rows: Sequence[Cuts] = ()  # by unit, from an earlier program on the same units
    dearest_sites: Collection[tuple[int, int]] = ()  # of each unit, the buses whose loss some cut feels most


def injections(
    need: YearNeed, units: Iterable[DerUnit], output: FloatArray, profiles: FloatArray, out: IntArray = NONE_OUT
) -> FloatArray:
    """Return MW by ([real, reactive], site, hour), from the units' output by (unit, [real, reactive], hour).

    `out`, by ([unit, position among its buses], hour), is the one site that gives nothing.
    """
    der = np.zeros((2, len(need.limits.network.sites), profiles.shape[1]))
    for number, (unit, power) in enumerate(zip(units, output, strict=True)):
        if power.any():
            outlets = unit.outlets(need, profiles)
            in_service = (out[0] != number) | (out[1] != outlets.bus[:, None])
            der[:, outlets.site] += outlets.injected(power[:, None]) * in_service
    return der


def with_each_out(output: FloatArray, sites: Collection[tuple[int, int]]) -> tuple[IntArray, IntArray]:
    """Return positions among these hours, each once and again for each site that may fail; and those sites."""
    out = np.transpose([(-1, -1), *sorted(sites)])
    is_running = np.vstack([output.any(axis=1), np.ones(output.shape[2], bool)])
    which, position = np.nonzero(is_running[out[0]])
    return position, out[:, which]


class HourlyOperation:
    def __init__(
        self,
        program: LinearProgram,
        problem: Problem,
        units: Sequence[DerUnit],
        period: int,
        columns: PeriodColumns,
        stage: PeriodInput,
        elastic: bool,
        relaxed: bool,
    ) -> None:
        self.program, self.problem, self.units, self.period, self.columns = program, problem, units, period, columns
        self.days, self.need, self.built = stage.days, stage.days.need, stage.built
        self.limits, self.is_relaxed = self.days.limits.with_parts(self.built), relaxed
        self.window = self.days.window(self.need.left(self.built), self.is_relaxed)
        self.hours, self.profiles = self.window.hours, self.days.profiles(self.window.hours)
        self.slack = Slack(program, problem, period, self.window) if elastic else None
        self.operations = {unit: self._operate(number) for number, unit in enumerate(units)}
        sites = dict(zip(units, columns.held[SITES].tolist(), strict=True))
        bound_output(program, problem, self.need, self.profiles, self.operations, sites)
        self._pay_for_energy()
        self.tolerance, self.cuts_to_keep, self._margin = TOLERANCE_MW, 0, np.full(len(self.hours), FIRST_MARGIN)
        self.learned: list[Cuts] = []  # by site: the first so many of its new cuts
        self.rows: list[Cuts] = []
        self.dearest_sites = set(stage.dearest_sites)
        self.row_numbers: list[IntArray] = []  # by ([loose, tight], cut)
        for rows in stage.rows:
            self._constrain(rows)
        for cuts in stage.cuts():
            self._constrain(self._by_unit(cuts))
        self.output, self._accepted = np.zeros((len(units), 2, len(self.hours))), np.zeros(len(self.hours), bool)
        self._worst = np.zeros((2, len(self.hours)))  # by hour: the MW of its largest violation, and that limit
        self._short_parts = np.zeros((len(self.built), len(self.hours)), bool)

    def _operate(self, number: int) -> Operation:
        program, option, held = self.program, self.units[number].option, self.columns.held[:, number]
        resource = option.resource.retimed(self.days.extended)
        operation = resource.operate(Scaled(program, int(held[MW])), self.window)
        if option.hours[0] < option.hours[1]:
            t = np.arange(len(operation.stored))
            program.constrain(len(t), [(t, operation.stored, 1.0), (t, held[MWH] + 0 * t, -1.0)], high=0.0)
        for flow in operation.flows:
            if flow.p < 0 and not (self.problem.offer.absorbs or isinstance(resource, FixedProfile)):
                program.narrow(flow.columns[self.days.extended(self.need.absorbing, "all")[self.hours]], high=0.0)
            if flow.p < 0 and not self.is_relaxed:  # recharge when the load is low
                program.add_cost(flow.columns, EFFORT * self._stress)
        for effort in () if self.is_relaxed else (*operation.effort, operation.sunlit):
            program.add_cost(effort, EFFORT)
        return operation

    @cached_property
    def _stress(self) -> FloatArray:
        """By hour: the feeder's import, from 0 at its least to 1 at its most."""
        imported = self.days.extended(self.need.imported)[self.hours]
        return (imported - imported.min()) / max(np.ptp(imported), 1e-9)

    def _pay_for_energy(self) -> None:
        """What only an outage calls for is paid for once a year, in the worst repair."""
        window, need, self._paid = self.window, self.need, dict[int, tuple[IntArray, FloatArray]]()
        in_need = self.days.extended(np.isin(np.arange(len(need.per_year)), need.hours), "any")
        ready = window.held_ready & in_need[self.hours]
        counted = self.days.extended(need.per_year, "sum")[self.hours] * ~ready
        repair, hour = spans(self.hours[ready], window.standby.repair_hours if window.standby else 1)
        for number, unit in enumerate(self.units):
            if not unit.option.price.per_mwh or isinstance(unit.option.resource, FixedProfile):
                continue
            columns = self.operations[unit].flows[0].columns
            share = 1.0 if unit.weights is None else unit.shares(need, self.profiles).sum(axis=0)
            share *= unit.option.dependable
            self._paid[number] = columns, counted * share
            if len(repair):
                worst, row = self.program.variables(1), np.arange(repair[-1] + 1)
                terms: list[Term] = [(repair, columns[ready][hour], 1.0), (row, worst[0 * row], -1.0)]
                self.program.constrain(len(row), terms, high=0.0)
                self._paid[number] = np.append(columns, worst), np.append(counted * share, unit.option.dependable)
        terms = [(np.zeros(1, np.int64), np.array([self.columns.energy]), -1.0)]
        for number, (columns, mwh) in self._paid.items():
            option = self.units[number].option
            price = option.price.per_mwh * self.problem.discounting(option)[self.period] / self.problem.money
            terms.append((0 * columns, columns, self.units[number].price_share * price * mwh))
        self.program.constrain(1, terms, high=0.0)

    def delivered(self, x: FloatArray) -> FloatArray:
        """Return by unit the MWh that it is called on for, if they have a price."""
        paid = self._paid
        return np.array([x[paid[k][0]] @ paid[k][1] if k in paid else 0.0 for k in range(len(self.units))])

    def bus_slopes(self, unit: DerUnit, cuts: Cuts) -> FloatArray:
        """Return by (flow, bus, cut) what a MW of each of its flows does, at each bus's share of it."""
        outlets = unit.outlets(self.need, self.profiles[:, np.searchsorted(self.hours, cuts.hour)])
        directions = np.array([flow[:2] for flow in self.operations[unit].flows], np.float32)
        return np.tensordot(directions, outlets.by_bus(cuts.slopes[:, outlets.site]), 1)

    def _by_unit(self, cuts: Cuts, x: FloatArray | None = None) -> Cuts:
        """Sum the slopes by unit. Faint ones between separate needs are fixed at `x`, which keeps the rows sparse."""
        slopes = np.zeros((len(self.units), 4, len(cuts.limit)))
        lost = np.zeros((len(slopes) * self.problem.withstands, *slopes.shape[1:]))
        sites = self.limits.network.sites
        matters = np.bincount(sites.owner, cuts.slopes.any(axis=(0, 2)), sites.owners) > 0  # by bus
        for number, unit in enumerate(self.units):
            if not (len(lost) or matters[unit.buses].any()):
                continue
            by_bus = self.bus_slopes(unit, cuts)
            slopes[number, : len(by_bus)] = by_bus.min(axis=1) if unit.weights is None else by_bus.sum(axis=1)
            if len(lost) and unit.weights is None:  # at best a pool is spread evenly
                lost[number] = slopes[number] / len(unit.buses)
            elif len(lost):
                dearest = np.abs(by_bus).sum(axis=0).argmax(axis=0)
                lost[number, : len(by_bus)] = by_bus[:, dearest, np.arange(len(dearest))]
                self.dearest_sites |= {(number, bus) for bus in dearest.tolist()}
        cuts = cuts._replace(lost=lost)
        if self.is_relaxed or not self.problem.has_separate_needs:
            return cuts._replace(slopes=slopes)
        faint = slopes * (np.abs(slopes) < FAINT * np.abs(slopes).max(axis=(0, 1), initial=0.0))
        flows = 0.0 if x is None else x[self._flow_columns[..., np.searchsorted(self.hours, cuts.hour)]]
        return cuts._replace(slopes=slopes - faint, constant=cuts.constant + (faint * flows).sum(axis=(0, 1)))

    def _constrain(self, cuts: Cuts) -> None:
        """Add cuts. One whose part is undecided gets a second row without DER's draw, which tightens the relaxation."""
        eased = np.append(self.built, [True, False])[cuts.part]
        is_open = (cuts.part >= 0) & ~eased & self.is_relaxed
        room = cuts.allowance * eased - cuts.constant + TOLERANCE_MW / 2
        numbers = np.full((2, len(room)), -1)
        numbers[0] = self._add_rows(cuts, cuts.slopes, room, is_open * cuts.allowance)
        if (tight := is_open & (room < 0)).any():
            some = cuts.only(tight)
            numbers[1, tight] = self._add_rows(some, np.minimum(some.slopes, 0.0), room[tight], -room[tight])
        self.rows.append(cuts)
        self.row_numbers.append(numbers)

    def _add_rows(self, cuts: Cuts, slopes: FloatArray, room: FloatArray, once_built: FloatArray) -> IntArray:
        unit, flow, row = np.nonzero(np.abs(slopes) > 1e-7)
        lifted, column = np.flatnonzero(once_built), np.searchsorted(self.hours, cuts.hour)
        part, shared = np.nonzero(cuts.part_slopes)
        terms: list[Term] = [
            (shared, self.columns.built[part], cuts.part_slopes[part, shared]),
            (row, self._flow_columns[unit, flow, column[row]], slopes[unit, flow, row]),
            (lifted, self.columns.built[cuts.part[lifted]], -once_built[lifted]),
        ]
        if self.slack:
            terms.append((np.arange(len(room)), self.slack.columns(cuts.limit, column), -1.0))
        if self.problem.withstands:
            terms.append((np.arange(len(room)), self._largest_loss(cuts.lost, column), 1.0))
        return self.program.constrain(len(room), terms, high=room)

    def _largest_loss(self, lost: FloatArray, column: IntArray) -> IntArray:
        """Return a variable for each cut that is at least the relief of any one site."""
        largest, matters = self.program.variables(len(column)), np.abs(lost) > 1e-7
        pairs, (unit, flow, cut) = matters.any(axis=1), np.nonzero(matters)
        row, count = (np.cumsum(pairs) - 1).reshape(pairs.shape), int(pairs.sum())
        relief = row[unit, cut], self._flow_columns[unit, flow, column[cut]], lost[unit, flow, cut]
        self.program.constrain(count, [relief, (np.arange(count), largest[np.nonzero(pairs)[1]], 1.0)], low=0.0)
        return largest

    @cached_property
    def _flow_columns(self) -> IntArray:
        """By (unit, flow, hour)."""
        columns = np.zeros((len(self.units), 4, len(self.hours)), np.int64)
        for number, operation in enumerate(self.operations.values()):
            columns[number, : len(operation.flows)] = [flow.columns for flow in operation.flows]
        return columns

    def duals(self, duals: FloatArray) -> FloatArray:
        """Return by cut what a MW more of relief would cost."""
        rows = np.hstack([np.empty((2, 0), np.int64), *self.row_numbers])
        return -np.append(duals, 0.0)[np.minimum(rows, len(duals))].sum(axis=0)  # the last may be unsolved

    def take(self, x: FloatArray) -> bool:
        """Take the solution of a round, and return whether it has hours to replay."""
        output = np.reshape([operation.output(x) for operation in self.operations.values()], self.output.shape)
        self._accepted &= (np.abs(output - self.output) < 1e-9).all(axis=(0, 1))
        self._x, self.output, rows = x, output, np.flatnonzero(~self._accepted)
        position, self._out = with_each_out(output[..., rows], self.dearest_sites)
        self._rows = rows[position]
        self._accepted[rows], self._worst[:, rows], self._short_parts[:, rows] = True, 0.0, False
        return bool(len(rows))

    @property
    def unchecked(self) -> IntArray:
        return self.hours[self._rows]

    def der(self, rows: IntArray) -> FloatArray:
        at = self._rows[rows]
        return injections(self.need, self.units, self.output[..., at], self.profiles[:, at], self._out[:, rows])

    def refine(self, replay: ReplayedHours, settled: bool) -> None:
        rows, passed = self._rows[replay.rows], replay.violations(self.built)
        worst = passed.worst_by(rows[passed.column])
        worst = worst.only(worst.mw > self._worst[0, rows[worst.column]])
        self._worst[:, rows[worst.column]] = worst.mw, worst.limit
        part, at = np.nonzero(self.limits.parts_of(passed.limit, len(self.built)) & (replay.part(passed) != TOLERATED))
        self._short_parts[part, rows[passed.column[at]]] = True
        if self.slack and settled:
            passed = passed._replace(mw=passed.mw - self.slack.expected(self._x, replay, passed, rows))
        passed = self.limits.leading(passed.only(passed.mw > self.tolerance))
        passed = passed.worst_by(rows[passed.column] * len(self.limits.part) + passed.limit)
        self._accepted[rows[replay.failed]] = False
        self._accepted[rows[passed.column]] = False
        inside = np.minimum(self._margin[rows[passed.column]] * self.problem.scale_mw, passed.mw)
        self._margin[rows] *= 2 - self._accepted[rows]
        for cuts, which in tangents(replay, passed, self.unchecked):
            self.learned += [cuts] * (self.cuts_to_keep > 0)
            self.cuts_to_keep -= len(which)
            self._constrain(self._by_unit(cuts._replace(constant=cuts.constant + inside[which]), self._x))

    def shortfall(self) -> Shortfall | None:
        """Return what the last replay of each hour left. If another limit bars more DER then, that one is named."""
        mw, limit = self._worst
        if not (short := (mw > self.tolerance) | ~self._accepted).any():
            return None
        worst, parts = int(np.argmax(mw + short)), np.flatnonzero(self._short_parts[:, short].any(axis=1))
        rows = Cuts.joined(self.rows)
        price = self.duals(self.program.duals()) * (rows.hour == self.hours[worst])
        relief = -np.minimum(rows.slopes, 0.0) @ (price * (rows.limit == limit[worst]))  # by (unit, flow)
        barring = price * np.tensordot(relief, rows.slopes, 2) * ~np.isin(rows.limit, self.need.peaks.limit)
        named = rows.limit[barring.argmax()] if barring.max() > FAINT * (relief**2).sum() else limit[worst]
        hour = self.days.real_hour(self.hours[worst])
        return Shortfall(int(named), hour, float(mw[worst]), int(short.sum()), tuple(parts.tolist()))
