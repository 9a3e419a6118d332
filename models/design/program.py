"""The choice of measures and their years, as an integer program on the cuts that are known so far.

    minimise    Σ_m Σ_s cost_m · (weight_s − weight of the next stage) · built[m, s]
    such that   built never falls within a growth case, and is at most chosen[m]
                Σ chosen ≤ 1 over the offers with one place, or with one claim
                Σ_m gain[c, m] · built[m, s] ≥ lacking[c]    for each cut c, in each stage s that is its year

A *stage* is a year of a growth case that has cuts. Few of a feeder's offers are ever worth their cost, so the linear
relaxation is solved by column generation. Its duals give the least that a design with each offer can cost. The solver
branches on the *core* of offers for which that is lowest, and the others only limit its bound.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from models.arrays import BoolArray, FloatArray, IntArray
from models.design.measures import Measure
from models.solvers.failure import Infeasible
from models.solvers.integer import IntegerSolution, solve_integer
from models.solvers.linear import LinearProgram

MIP_GAP = 1e-4
CORE = 100  # offers by each of two rankings, besides those at the places that the relaxation uses
TIE_BREAK = 1e-3  # of an offer's cost, at the most reluctance
LEAST_COST = 0.01  # so that nothing is built only because it is free
SCALE, NEGLIGIBLE = 1e4, 1e-6  # the dearest offer's cost in the program, and a value that counts as 0 there
PENALTY, OF_A_NEW_NEED = 1e7, 10.0  # there, on a need that the relaxation leaves unmet; and the worth of making one

Schedule = IntArray  # by (growth case, offer): the year from which it stands, or NEVER
NEVER = 1000


class Cuts(NamedTuple):
    """Rows `gain @ built ≥ lacking` for one year, in percent of a current or of a p.u."""

    need: IntArray
    gain: sparse.csr_array
    lacking: FloatArray

    def only(self, rows: BoolArray) -> "Cuts":
        return Cuts(self.need[rows], self.gain[np.flatnonzero(rows)], self.lacking[rows])

    @classmethod
    def joined(cls, each: Sequence["Cuts"]) -> "Cuts":
        need, gain, lacking = zip(*each, strict=True)
        return cls(np.concatenate(need), sparse.vstack(gain, "csr"), np.concatenate(lacking))


class Horizon(NamedTuple):
    """Both are by (growth case, year)."""

    year: IntArray  # equal for years that are alike
    weight: FloatArray  # the present value of a dollar of equipment bought then, times the case's share


class Choices:
    """The offers as the program sees them."""

    def __init__(self, offers: Sequence[Measure], horizon: Horizon, engine: str) -> None:
        self.offers, self.horizon, self.engine = offers, horizon, engine
        self.place = np.unique([offer.place for offer in offers], return_inverse=True)[1]
        cost = np.array([(offer.cost + LEAST_COST) * (1 + TIE_BREAK * offer.reluctance) for offer in offers])
        self.cost = SCALE * cost / cost.max(initial=LEAST_COST)
        self.generated = np.zeros(len(offers), bool)  # each relaxation starts with the columns of those before
        self.favoured = np.zeros(len(offers), bool)  # every core has these

    def present_cost(self, schedule: Schedule) -> float:
        case, offer = np.nonzero(schedule < NEVER)
        return float(self.cost[offer] @ self.horizon.weight[case, schedule[case, offer]])


class DesignProgram:
    """Making one solves its relaxation.

    `cuts` are by the number of their year, and `worth` counts against giving up each need that may be given up.
    An offer whose `cost` is infinite is left out.
    """

    def __init__(self, choices: Choices, cuts: dict[int, Cuts], worth: dict[int, float], cost: FloatArray) -> None:
        self.choices, self.cuts, self.worth, self.cost = choices, cuts, worth, cost
        self.stages = [  # each is a growth case, a place in the horizon, and the cuts of that year
            (case, t, cuts[year])
            for case, years in enumerate(choices.horizon.year.tolist())
            for t, year in enumerate(years)
            if year in cuts and (not t or year != years[t - 1])
        ]
        self.needs = np.unique(np.concatenate([rows.need[rows.lacking > 0] for rows in cuts.values()]))
        helps = np.concatenate([rows.gain.indices[rows.gain.data > 0] for rows in cuts.values()])
        useful, generated = np.isfinite(cost) & (np.bincount(helps, minlength=len(cost)) > 0), choices.generated
        while True:
            core = np.flatnonzero(generated & useful)
            program, built, rows, given_up = self._program(core, cost, PENALTY)
            x, duals = program.solve(), [*map(program.duals().clip(0).take, rows)]
            reduced, best_of_place = np.where(useful, self._reduced_costs(duals), np.inf), np.zeros(len(cost))
            np.minimum.at(best_of_place, choices.place, reduced)
            self.extra = reduced - best_of_place[choices.place]  # by offer: what it adds to the bound, at least
            if not len(entering := np.flatnonzero(~generated & (reduced < -NEGLIGIBLE) & (self.extra == 0))):
                break
            generated[entering[np.argsort(reduced[entering] / cost[entering])[: CORE + len(core)]]] = True
        self.bound = best_of_place.sum() + np.concatenate(duals) @ np.hstack([cuts.lacking for *_, cuts in self.stages])
        self.in_use = np.isin(choices.place, choices.place[core[x[built].max(axis=0) > NEGLIGIBLE]])
        self.left_unmet = x[given_up] * (x[given_up] > NEGLIGIBLE)  # by need, as a share

    def _reduced_costs(self, duals: list[FloatArray]) -> FloatArray:
        """Return what each offer costs less what it is worth to the cuts, if it comes in its best years."""
        saved = np.zeros((len(self.choices.horizon.year), len(self.cost)))
        net = saved + np.inf
        for (case, t, cuts), dual in reversed(list(zip(self.stages, duals, strict=True))):
            saved[case] += dual @ cuts.gain
            net[case] = np.minimum(net[case], self.choices.horizon.weight[case, t] * self.cost - saved[case])
        return net.clip(max=0).sum(axis=0) + net.min(axis=0).clip(0)  # some case must build it

    def _core(self, ceiling: float = np.inf) -> IntArray:
        """Many small offers add little to the bound. The second ranking keeps room for the large ones."""
        offers = np.flatnonzero(self.bound + self.extra < ceiling)
        extra, idle = self.extra[offers], ~(self.in_use | self.choices.favoured)[offers]
        ranked = (np.lexsort((key, idle))[: (~idle).sum() + CORE] for key in (extra, extra / self.cost[offers]))
        return offers[np.union1d(*ranked)]

    def cheapest(self, ceiling: float = np.inf) -> tuple[Schedule, float]:
        """Return the cheapest schedule that is found in the core, and the solver's bound. Raises SolverFailure.

        Offers that would lift the cost to `ceiling` are left out.
        """
        if self.left_unmet.any():
            raise Infeasible("not even fractions of the offers meet the cuts")
        program, built, *_ = self._program(core := self._core(ceiling), self.cost)
        solution = self._solved(program, np.arange(program.count))
        schedule = np.full((len(self.choices.horizon.year), len(self.cost)), NEVER)
        for (case, t, _), columns in zip(reversed(self.stages), reversed(built), strict=True):
            schedule[case, core[solution.x[columns] > 0.5]] = t
        return schedule, solution.bound

    def bound_outside_core(self, ceiling: float) -> float:
        """Return the least that a design with some offer outside the core can cost, by the duals."""
        return float(self.bound + np.delete(self.extra, self._core(ceiling)).min(initial=np.inf))

    def widen_core(self, ceiling: float) -> float:
        """Solve with any fraction of the offers outside the core, and add those that are used. Return the bound."""
        offers = np.flatnonzero(self.bound + self.extra < ceiling)
        program, built, *_ = self._program(offers, self.cost)
        solution = self._solved(program, built[:, np.isin(offers, self._core(ceiling))].ravel())
        used = offers[solution.x[built].max(axis=0) > NEGLIGIBLE]
        self.choices.favoured |= np.isin(self.choices.place, self.choices.place[used])
        return solution.bound

    def fewest_unmet(self) -> set[int]:
        """Return needs to give up: those that fractions of offers are furthest from meeting, or else of least worth.

        A need of less worth may have been left only for the sake of the others, so it waits until they are gone.
        """
        if not (left := self.left_unmet).any():
            program, _, _, given_up = self._program(self._core(), np.zeros(len(self.cost)), 1.0)
            left = self._solved(program, np.arange(program.count)).x[given_up].round()
        left = left * (worth := np.array([self.worth.get(need, 0.0) for need in self.needs.tolist()]))
        left *= worth == worth[left > 0].max(initial=0.0)
        return set(self.needs[left > left.max(initial=0.0) / 2].tolist())

    def _solved(self, program: LinearProgram, integers: IntArray) -> IntegerSolution:
        return solve_integer(program, integers, MIP_GAP, self.choices.engine, knapsack=True)

    def _program(
        self, core: IntArray, cost: FloatArray, penalty: float = 0.0
    ) -> tuple[LinearProgram, IntArray, list[IntArray], IntArray]:
        """Return the program on these offers, their columns by (stage, offer), and the rows of each stage's cuts.

        With a `penalty` each need has a column that frees its cuts. Those are returned last.
        """
        program, each, rows, needs = LinearProgram(), np.arange(len(core)), [], self.needs.tolist() * bool(penalty)
        program.variables(1, 0.0, 0.0)  # a program needs a column
        given_up, chosen = program.variables(len(needs), 0.0, 1.0), program.variables(len(core), 0.0, 1.0)
        program.set_cost(given_up, penalty * np.array([self.worth.get(need, OF_A_NEW_NEED) for need in needs]))
        self._one_of_each(program, core, chosen)
        built = np.array([program.variables(len(core), 0.0, 1.0) for _ in self.stages])
        for number, (case, t, (need, gain, lacking)) in enumerate(self.stages):
            weight, (next_case, next_t, _) = self.choices.horizon.weight[case], [*self.stages, (-1, 0, 0)][number + 1]
            later, later_weight = (built[number + 1], weight[next_t]) if next_case == case else (chosen, 0.0)
            program.constrain(len(core), [(each, built[number], 1.0), (each, later, -1.0)], high=0.0)
            program.set_cost(built[number], (weight[t] - later_weight) * cost[core])
            gain, (freed, by) = gain[:, core].tocoo(), np.nonzero(need[:, None] == needs)
            terms = [(gain.row, built[number, gain.col], gain.data), (freed, given_up[by], lacking[freed].clip(0))]
            rows.append(program.constrain(len(need), terms, low=lacking))
        return program, built, rows, given_up

    def _one_of_each(self, program: LinearProgram, core: IntArray, chosen: IntArray) -> None:
        rivals = defaultdict(list)
        for k, column in zip(core.tolist(), chosen.tolist(), strict=True):
            for claim in (self.choices.offers[k].place, *self.choices.offers[k].claims):
                rivals[claim].append(column)
        if groups := [columns for columns in rivals.values() if len(columns) > 1]:
            rows = np.repeat(np.arange(len(groups)), list(map(len, groups)))
            program.constrain(len(groups), [(rows, np.concatenate(groups), 1.0)], high=1.0)
