"""The choice of measures and their years, as an integer program on the cuts that are known so far.

    minimise    Σ_m Σ_s cost_m · (weight_s − weight of the next stage) · built[m, s]
    such that   built never falls within a growth case, and is at most chosen[m]
                Σ chosen ≤ 1 over the offers with one place, or with one claim
                Σ_m gain[c, m] · built[m, s] ≥ need[c]    for each cut c, in each stage s that is its year

A *stage* is a year of a growth case that has cuts.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.measures import Measure
from models.solvers.integer import IntegerSolution, solve_integer
from models.solvers.linear import LinearProgram

MIP_GAP = 1e-4
MOST_OFFERS, CORE = 3000, 500  # with more offers, so many are branched on, and four for each that the relaxation uses
TIE_BREAK = 1e-3  # of an offer's cost, at the most reluctance
LEAST_COST = 0.01  # so that nothing is built only because it is free

Schedule = IntArray  # by (growth case, offer): the year from which it stands, or NEVER
NEVER = 1000


class Cuts(NamedTuple):
    """Rows `gain @ built ≥ lacking` for one year. Each is left out if its need is given up."""

    year: int  # a number for the years that are alike
    need: IntArray
    gain: sparse.csr_array
    lacking: FloatArray

    def only(self, rows: BoolArray) -> "Cuts":
        return Cuts(self.year, self.need[rows], self.gain[np.flatnonzero(rows)], self.lacking[rows])


class Horizon(NamedTuple):
    """Both are by (growth case, year)."""

    year: IntArray  # equal for years that are alike, and −1 for one that is left out
    weight: FloatArray  # the present value of a dollar of equipment bought then, times the case's share


class DesignProgram:
    def __init__(self, offers: Sequence[Measure], horizon: Horizon, engine: str) -> None:
        self.offers, self.horizon, self.engine = offers, horizon, engine
        self.allowed = np.ones(len(offers), bool)
        self.cost = np.array([(offer.cost + LEAST_COST) * (1 + TIE_BREAK * offer.reluctance) for offer in offers])

    def present_cost(self, schedule: Schedule) -> float:
        case, offer = np.nonzero(schedule < NEVER)
        return float(self.cost[offer] @ self.horizon.weight[case, schedule[case, offer]])

    def cheapest(self, cuts: list[Cuts]) -> tuple[Schedule, float]:
        """Return the cheapest schedule that meets the cuts, and a bound below which none costs. Raises Infeasible."""
        program, useful, built = self._program(cuts, {})
        scale = self.cost[useful].max(initial=1.0) / 1e4
        for case, stages in enumerate(built):
            weight = np.append(self.horizon.weight[case, list(stages)], 0.0)
            for columns, share in zip(stages.values(), -np.diff(weight), strict=True):
                program.set_cost(columns, share * self.cost[useful] / scale)
        solution = self._solved(program, [columns for stages in built for columns in stages.values()])
        schedule = np.full((len(built), len(self.offers)), NEVER)
        for case, stages in enumerate(built):
            for year, columns in reversed(stages.items()):
                schedule[case, useful[solution.x[columns] > 0.5]] = year
        return schedule, solution.bound * scale

    def _solved(self, program: LinearProgram, stages: list[IntArray]) -> IntegerSolution:
        """Among very many offers, branch only on those that the linear relaxation finds nearly worth their cost."""
        solve = partial(solve_integer, program, np.arange(program.count), MIP_GAP, self.engine, knapsack=True)
        if not stages or len(stages[0]) <= MOST_OFFERS:
            return solve()
        columns, in_use = np.array(stages), np.count_nonzero(program.solve()[stages[-1]] > 1e-6)
        least, reduced = program.highs.getObjectiveValue(), np.array(program.highs.getSolution().col_dual)
        chosen = reduced[stages[0] - len(stages[0])]  # those columns come just before the first stage's
        ranked = np.argsort(reduced[columns].sum(axis=0) + chosen, kind="stable")
        left_out = ranked[min(CORE + 4 * in_use, MOST_OFFERS) :]
        program.set_bounds(columns[:, left_out].ravel(), 0.0, 0.0)
        solution = solve()
        with_one_more = least + (reduced[columns].clip(0).min(axis=0) + chosen.clip(0))[left_out].min(initial=np.inf)
        return solution._replace(bound=min(solution.bound, with_one_more))

    def fewest_unmet(self, cuts: list[Cuts], worth: dict[int, float]) -> list[int]:
        """Return the needs of least `worth` to give up, so that the rest can be met. Raises Infeasible.

        Among very many offers, they are those that not even fractions of offers can meet.
        """
        given_up = dict.fromkeys(worth, -1)
        program, useful, _ = self._program(cuts, given_up)
        program.set_cost(np.array(list(given_up.values()), np.int64), np.array(list(worth.values())))
        integers = np.arange(program.count * (len(useful) <= MOST_OFFERS))
        solution = solve_integer(program, integers, MIP_GAP, self.engine, knapsack=True)
        return [need for need, column in given_up.items() if solution.x[column] > 1e-6]

    def _program(
        self, cuts: list[Cuts], given_up: dict[int, int]
    ) -> tuple[LinearProgram, IntArray, list[dict[int, IntArray]]]:
        """Return the constraints, the offers that help in some cut, and their columns by case and by year.

        Each need in `given_up` gets a column, which frees its cuts.
        """
        program = LinearProgram()
        program.variables(1, 0.0, 0.0)  # a program needs a column
        given_up.update(zip(given_up, program.variables(len(given_up), 0.0, 1.0).tolist(), strict=True))
        useful = np.unique(np.concatenate([rows.gain.indices[rows.gain.data > 0] for rows in cuts])).astype(np.int64)
        useful = useful[self.allowed[useful]]
        chosen, each = program.variables(len(useful), 0.0, 1.0), np.arange(len(useful))
        self._one_of_each(program, useful, chosen)
        built, with_cuts = [], {rows.year for rows in cuts if len(rows.need)}
        for years in self.horizon.year.tolist():
            firsts = [t for t, year in enumerate(years) if year in with_cuts and (not t or year != years[t - 1])]
            built.append({t: program.variables(len(useful), 0.0, 1.0) for t in firsts})
            for earlier, later in pairwise([*built[-1].values(), chosen]):
                program.constrain(len(useful), [(each, earlier, 1.0), (each, later, -1.0)], high=0.0)
            for t, columns in built[-1].items():
                for rows in (rows for rows in cuts if rows.year == years[t] and len(rows.need)):
                    gain = rows.gain[:, useful].tocoo()
                    freed = np.flatnonzero(np.isin(rows.need, list(given_up)))
                    most = rows.lacking - np.bincount(gain.row, np.minimum(gain.data, 0.0), len(rows.need))
                    terms = [
                        (gain.row, columns[gain.col], gain.data),
                        (freed, np.array([given_up[need] for need in rows.need[freed]], np.int64), most[freed]),
                    ]
                    program.constrain(len(rows.need), terms, low=rows.lacking)
        return program, useful, built

    def _one_of_each(self, program: LinearProgram, useful: IntArray, chosen: IntArray) -> None:
        rivals = defaultdict(list)
        for k, column in zip(useful.tolist(), chosen.tolist(), strict=True):
            for claim in (self.offers[k].place, *self.offers[k].claims):
                rivals[claim].append(column)
        if groups := [columns for columns in rivals.values() if len(columns) > 1]:
            rows = np.repeat(np.arange(len(groups)), list(map(len, groups)))
            program.constrain(len(groups), [(rows, np.concatenate(groups), 1.0)], high=1.0)
