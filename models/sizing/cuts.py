"""Holding a program's DER within the network's limits.

Each answer of the program is replayed in the exact power flow. Wherever it passes a limit, that limit's tangent
joins the program, until the replay finds nothing. A current and an undervoltage are convex in the injections, so
their tangents cut off nothing that would do. One that is seen to lie above its limit's curve is taken afresh.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from models.arrays import BoolArray, FloatArray, IntArray, Term
from models.network.leeway import FAINT
from models.sizing.drawing import Drawing
from models.sizing.limits import TOLERANCE, Block, Part
from models.sizing.need import RELIEVES, Need
from models.solvers.failure import Infeasible, SolverFailure
from models.solvers.linear import Program

MOST_ROUNDS, RETAKING_ROUNDS, SHORT_ROUNDS = 80, 12, 5
PLAIN_CUTS = 3  # of one limit in one hour; later ones aim ever further inside it, so that the rounds end
MOST_INSIDE = 0.01  # of the need; a large miss would bar all that does hold the limit
ABOVE_CURVE = 2e-4  # of the need
SLOPES_AT_ONCE = 2**19
STILL = 1e-11  # of the need: an output that moves less is the same
PENALTY = 1e7  # for leaving the whole need unmet for an hour; covering it costs about 1e3


class Placement(Protocol):
    """Where the output of a program's units enters the network. `rows` are positions in the program's hours."""

    def at_sites(self, output: FloatArray, rows: IntArray) -> FloatArray:
        """By ([real, reactive], site, row), from (unit, [real, reactive], row)."""

    def of_units(self, by_site: FloatArray, rows: IntArray) -> FloatArray:
        """Slopes by (unit, [real, reactive], row), from ([real, reactive], site, row)."""


class Shortfall(NamedTuple):
    """The worst of what is left when all that is on offer does its best."""

    limit: int
    hour: int
    mw: float  # about


class _Tangents(NamedTuple):
    """Those of one state. The excess is at least `constant + Σ slope·output`."""

    row: IntArray
    limit: IntArray
    at: IntArray  # position in the program's hours
    slope: FloatArray  # (unit, [real, reactive], tangent)
    constant: FloatArray
    margin: FloatArray
    unit: FloatArray  # the excess that is 1 in the row


class Cuts:
    """`columns` hold the output by (unit, [real, reactive], hour), in multiples of the need's scale."""

    def __init__(
        self,
        program: Program,
        need: Need,
        hours: IntArray,
        columns: IntArray,
        placement: Placement,
        parts: tuple[tuple[Part, int], ...] = (),  # each with the column that is 1 if it is built
        idle: int = -1,  # the column that is always 0
        drawing: IntArray | None = None,  # columns that need be negative only to hold a limit
    ) -> None:
        self.program, self.need, self.hours, self.columns = program, need, hours, columns
        self.placement, self.parts, self.idle, self.elastic = placement, parts, idle, False
        self.slack = 0.0  # the share of the need by which a limit that has a tangent may stay passed
        self.plain_cuts = PLAIN_CUTS
        self._tangents: dict[int, _Tangents] = {}  # by state
        self._accepted = np.full(columns.shape, np.nan)  # the output of each hour in which the replay found nothing
        self._accepted_parts = np.zeros(len(parts))
        self._unmet: dict[tuple[int, int, int], tuple[int, float]] = {}  # by (state, limit, hour): column and unit
        self._taken = Counter[tuple[int, int, int]]()
        self._drawing = Drawing(program, hours[:0] if drawing is None else drawing)
        nothing = np.zeros(columns.shape)
        for block in need.limits.blocks(hours):
            limit, column = self._first_pairs(block)
            self._add(block, limit, column, nothing, np.zeros(len(limit)))

    def _first_pairs(self, block: Block) -> tuple[IntArray, IntArray]:
        """Each leading limit in each hour. Of very many, those that are passed or that a running unit could load."""
        leading = {peak.limit: peak.relief for peak in self.need.leading if peak.state == block.state}
        limits, solved = np.array(sorted(leading), np.int64), np.flatnonzero(block.point.solved)
        limit, column = np.repeat(limits, len(solved)), np.tile(solved, len(limits))
        if not (self.need.is_scattered and len(limit)):
            return limit, column
        kept = block.excess(limit, column) > 0
        if self.idle >= 0:
            rows = block.rows[solved]
            running = self.placement.at_sites(1.0 * (self.columns[..., rows] != self.idle), rows)[0] > 0
            near = (leading[one][block.network.sites.owner] >= RELIEVES for one in limits.tolist())
            kept |= np.concatenate([running[own].any(axis=0) for own in near])
        return limit[kept], column[kept]

    def allow_unmet(self, allowed: bool) -> None:
        self.elastic = allowed
        columns = np.array([column for column, _ in self._unmet.values()], np.int64)
        self.program.set_bounds(columns, 0.0, np.inf if allowed else 0.0)
        self.program.set_cost(columns, PENALTY * allowed)

    def solve(self) -> FloatArray:
        """If the limits cannot be held, the answer that passes them least."""
        try:
            return self.program.solve()
        except Infeasible:
            if self.elastic:
                raise
            self.allow_unmet(True)
            return self.program.solve()

    def settle(self) -> FloatArray:
        """The program's answer once the exact power flow accepts it, or once it is plain that none would do."""
        short, of_shifts = 0, self.idle >= 0  # a program of shifts is so large that each round takes seconds
        for round_number in range(MOST_ROUNDS):
            lacking = self.shortfall(x := self.solve())
            short += lacking is not None
            if self.elastic and not lacking:  # it was a tangent that lay too high; the rounds end sooner if rigid
                self.allow_unmet(False)
                x = self.solve()
            if lacking and (short > SHORT_ROUNDS or (of_shifts and lacking.mw > self.need.faint_mw)):
                return x
            if not self._replay(x, retake=lacking is not None if of_shifts else round_number < RETAKING_ROUNDS):
                return x
        raise SolverFailure(f"the exact power flow accepted no answer in {MOST_ROUNDS} rounds")

    def shortfall(self, x: FloatArray) -> Shortfall | None:
        if not self.elastic or not self._unmet:
            return None
        (_, limit, hour), (column, unit) = max(self._unmet.items(), key=lambda item: x[item[1][0]] * item[1][1])
        if x[column] * unit <= 1e-3 * TOLERANCE:
            return None
        return Shortfall(limit, hour, float(x[column]) * self.need.scale_mw)

    def _duals(self) -> dict[int, FloatArray]:
        """By state and tangent: what the cost gains with each unit of excess that is allowed; 0 if next to nothing."""
        duals = {state: self.program.duals(own.row) / own.unit for state, own in self._tangents.items()}
        least = min(-1e-9, 1e-4 * min((dual.min(initial=0.0) for dual in duals.values()), default=0.0))
        return {state: dual * (dual < least) for state, dual in duals.items()}

    def dearest(self) -> IntArray:
        """The row of each tangent that binds, the one that costs most first."""
        duals = self._duals()
        cost = np.concatenate([[], *(duals[state] * own.unit for state, own in self._tangents.items())])
        rows = np.concatenate([self.hours[:0], *(own.at for own in self._tangents.values())])
        return rows[np.argsort(cost, kind="stable")[: np.count_nonzero(cost)]]

    def prices(self, x: FloatArray) -> tuple[IntArray, FloatArray]:
        """The rows in which limits bind, and the worth of injection to the program by ([real, reactive], site, row)."""
        duals, rows = self._duals(), np.unique(self.dearest())
        price = np.zeros((2, len(self.need.limits.network.sites), len(rows)))
        for block in self._blocks(self.output(x), rows):
            if block.state in duals:
                own, dual = self._tangents[block.state], duals[block.state]
                tight, column = _within(block, own.at, dual < 0)
                in_row = dual[tight, None] * (column[:, None] == np.arange(len(block.rows)))
                price[..., np.searchsorted(rows, block.rows)] += block.slopes(own.limit[tight], column) @ in_row
        return rows, price

    def output(self, x: FloatArray) -> FloatArray:
        """MW by (unit, [real, reactive], hour)."""
        return x[self.columns] * self.need.scale_mw

    def _blocks(self, output: FloatArray, rows: IntArray) -> Iterator[Block]:
        """Of these positions in the program's hours, which ascend."""
        for block in self.need.limits.blocks(self.hours[rows]):
            own = rows[block.rows]
            yield replace(block, rows=own, der=self.placement.at_sites(output[..., own], own))

    def _replay(self, x: FloatArray, retake: bool) -> bool:
        """Whether the program was changed, or must be. An hour that was accepted is passed over until it moves."""
        output, built = self.output(x), x[[column for _, column in self.parts]]
        if self.elastic or (built != self._accepted_parts).any():
            self._accepted[:] = np.nan
        moved = ~(np.abs(output - self._accepted) <= STILL * self.need.scale_mw).all(axis=(0, 1))
        self._accepted[..., moved], self._accepted_parts = output[..., moved], built
        changed = False
        for asked in self._blocks(output, np.flatnonzero(moved)):
            block = self._solvable(asked, output)
            limit, column = block.suspects()
            excess = self._left(block, x, limit, column)
            over = np.flatnonzero(excess > TOLERANCE)
            doubted = column[over] if block is asked and not self.elastic else slice(None)
            self._accepted[..., block.rows[doubted]] = np.nan
            over = over[block.worst(limit[over], column[over], excess[over], max(12, 512 // len(self.hours)), 2)]
            limit, column, excess = limit[over], column[over], excess[over]
            if self.slack and block is asked and self._all_small(block, limit, column, excess):
                continue
            if retake and block is asked:
                again = self._release_too_high(block, x, output)
                self._accepted[..., block.rows[again[1]]] = np.nan
                limit, column = np.append(limit, again[0]), np.append(column, again[1])
                excess = np.append(excess, np.zeros(again.shape[1]))
            self._add(block, limit, column, output, excess)
            changed |= len(limit) > 0 or block is not asked
        return changed

    def _all_small(self, block: Block, limit: IntArray, column: IntArray, excess: FloatArray) -> bool:
        pairs = zip(limit.tolist(), block.hours[column].tolist(), strict=True)
        unit = np.array([self._unmet.get((block.state, *pair), (0, 0.0))[1] for pair in pairs])
        return bool((excess <= self.slack * unit).all())

    def _solvable(self, block: Block, output: FloatArray) -> Block:
        """Where the power flow has no solution, `output` is lowered until it has one to take tangents at."""
        for _ in range(40):
            if block.point.solved.all() or not (lost := block.before.solved & ~block.point.solved).any():
                break
            output[..., block.rows[lost]] *= 0.7
            block = replace(block, der=self.placement.at_sites(output[..., block.rows], block.rows))
        return block

    def _left(self, block: Block, x: FloatArray, limit: IntArray, column: IntArray) -> FloatArray:
        """The excess that neither a built part nor the program's own count of what is unmet accounts for."""
        excess = block.excess(limit, column)
        for part, built in self.parts:
            excess -= x[built] * block.eased(part, limit, column)
        for pair in np.flatnonzero(excess > TOLERANCE).tolist() if self.elastic else ():
            at, unit = self._unmet.get((block.state, int(limit[pair]), int(block.hours[column[pair]])), (len(x), 0.0))
            excess[pair] -= x[at] * unit if at < len(x) else 0.0
        return excess

    def _release_too_high(self, block: Block, x: FloatArray, output: FloatArray) -> IntArray:
        """Drop the binding tangents that lie above their curve. Returns their ([limit, column], pair)."""
        if (every := self._tangents.get(block.state)) is None:
            return np.empty((2, 0), np.int64)
        inside, column = _within(block, every.at)
        own = _Tangents._make(field[..., inside] for field in every)
        expected = own.constant + (own.slope * output[..., own.at]).sum(axis=(0, 1))
        eased = sum(x[built] * block.eased(part, own.limit, column) for part, built in self.parts)
        binds = expected + own.margin - eased > -TOLERANCE
        high = binds & (expected - block.excess(own.limit, column) > ABOVE_CURVE * own.unit + TOLERANCE)
        if not high.any():
            return np.empty((2, 0), np.int64)
        self.program.release(own.row[high])
        self._tangents[block.state] = _Tangents._make(np.delete(field, inside[high], axis=-1) for field in every)
        return np.unique([own.limit[high], column[high]], axis=1)

    def _add(self, block: Block, limit: IntArray, column: IntArray, output: FloatArray, surprise: FloatArray) -> None:
        """A few at a time, as each has a slope for every site."""
        step = max(SLOPES_AT_ONCE // len(block.network.sites), 1)
        for some in (slice(start, start + step) for start in range(0, len(limit), step)):
            self._add_some(block, limit[some], column[some], output, surprise[some])

    def _add_some(
        self, block: Block, limit: IntArray, column: IntArray, output: FloatArray, surprise: FloatArray
    ) -> None:
        count = len(limit)
        rows, cut, scale = block.rows[column], np.arange(count), self.need.scale_mw
        by_site = block.slopes(limit, column)
        slope = self.placement.of_units(by_site, rows)
        if self.idle >= 0:
            slope = slope * (self.columns[..., rows] != self.idle)
        if self.need.is_scattered:  # faint slopes would tie every unit to every limit; the replay still sees them
            faint = np.abs(slope) < FAINT * np.abs(by_site).max(axis=(0, 1))
            slope[faint & ~faint.all(axis=(0, 1))] = 0.0
        self._drawing.allow(self.columns[..., rows][slope > 0])
        keys = [(block.state, *pair) for pair in zip(limit.tolist(), block.hours[column].tolist(), strict=True)]
        self._taken.update(keys)
        new = dict(zip(keys, np.clip(np.abs(by_site).max(axis=(0, 1)) * scale, 1e-6, 1.0).tolist(), strict=True))
        new = {key: unit for key, unit in new.items() if key not in self._unmet}
        added = self.program.variables(len(new), 0.0, np.inf if self.elastic else 0.0)
        self.program.set_cost(added, PENALTY * self.elastic)
        self._unmet |= {key: (at, unit) for (key, unit), at in zip(new.items(), added.tolist(), strict=True)}
        unmet, unit = (np.array(field) for field in zip(*(self._unmet[key] for key in keys), strict=True))
        repeats = np.maximum([self._taken[key] - self.plain_cuts for key in keys], 0)
        margin = np.minimum(surprise * repeats, MOST_INSIDE * unit) * (not self.elastic)
        constant = block.excess(limit, column) - (slope * output[..., rows]).sum(axis=(0, 1))
        terms: list[Term] = [
            (
                np.broadcast_to(cut, slope.shape).ravel(),
                self.columns[..., rows].ravel(),
                (slope * scale / unit).ravel(),
            ),
            (cut, unmet, -1.0),
            *((cut, np.full(count, built), -block.eased(part, limit, column) / unit) for part, built in self.parts),
        ]
        row = self.program.constrain(count, terms, high=-(constant + margin) / unit)
        own = _Tangents(row, limit, rows, slope, constant, margin, unit)
        if (old := self._tangents.get(block.state)) is not None:
            own = _Tangents._make(np.concatenate(pair, axis=-1) for pair in zip(old, own, strict=True))
        self._tangents[block.state] = own


def _within(block: Block, at: IntArray, among: BoolArray | bool = True) -> tuple[IntArray, IntArray]:
    """Which of these positions in the program's hours are in the block, and their columns there."""
    column = np.minimum(np.searchsorted(block.rows, at), len(block.rows) - 1)
    inside = np.flatnonzero((block.rows[column] == at) & among)
    return inside, column[inside]
