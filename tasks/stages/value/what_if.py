"""The paper's three steps for a changed feeder, keeping only their totals."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from models.arrays import IntArray
from models.balanced.power_flow import power_flow
from models.balanced.procurement import Hour, Procurement
from tasks.stages import mcc, scan
from tasks.stages.price import root_price
from tasks.stages.procure import buy
from tasks.study.case import Case
from tasks.study.context import Context
from tasks.study.offers import scenario_offer

VOLTAGE = -1


@dataclass
class Totals:
    """Of one scenario, for a year."""

    peak_kw: float = 0.0
    mwh: float = 0.0
    cost: float = 0.0
    hours_unrelieved: int = 0
    hours_unsolved: int = 0
    left: set[int] = field(default_factory=set)  # the positions of the branches that stay overloaded, and VOLTAGE

    def add(self, hour: Hour, bought: Procurement | None, years: float) -> None:
        if bought is None:
            self.hours_unsolved += 1
            return
        mw = float(np.abs(bought.der[0]).sum())
        self.peak_kw, self.mwh = max(self.peak_kw, 1e3 * mw), self.mwh + mw / years
        self.cost += float(hour.payment(bought.der).sum()) / years
        left = np.flatnonzero(bought.unrelieved_a).tolist() + [VOLTAGE] * bool(bought.unrelieved_pu)
        self.hours_unrelieved += bool(left)
        self.left.update(left)


class _Discard:
    def __setitem__(self, rows: Any, values: Any) -> None:
        """The overload of every branch in every hour is too large to keep, and no total needs it."""


def rescanned(context: Context, case: Case) -> Context:
    """A context for this case, with its own scan and MCC."""
    results: dict[str, xr.Dataset] = {}
    changed = Context(case, context.settings, context.series, results.__getitem__)
    for name, stage in (("scan", scan), ("mcc", mcc)):
        plan = stage.layout(changed)
        kept = replace(plan, variables={key: one for key, one in plan.variables.items() if key != "overload_a"})
        arrays = kept.allocate()
        stage.fill(changed, plan, {**arrays, "overload_a": _Discard()}, slice(None))
        results[name] = kept.dataset(arrays)
    return changed


def purchases(context: Context, hours: IntArray, name: str) -> Iterator[tuple[int, Hour, Procurement | None]]:
    """Opt2 and Opt3 for one scenario, each with its position in `hours`."""
    for season, rows in context.in_blocks(hours):
        demand, price = np.array(season.demand(hours[rows])), root_price(season, hours[rows])
        flows = power_flow(season.case.feeder, *demand)
        lmv = season.engine.prices(demand[0], demand[1], price, season.penalties).lmv
        offer, _ = scenario_offer(season.case, name, context.settings.scenarios[name])
        for h, row in enumerate(rows):
            hour = Hour(demand[..., h], flows.hour(h), price[:, h], lmv[..., h], season.penalties)
            yield int(row), hour, buy(season, hour, offer)


def der_totals(context: Context, name: str) -> Totals:
    total = Totals()
    for _, hour, bought in purchases(context, context.hours_of_need, name):
        total.add(hour, bought, context.case.years)
    return total


def stored_totals(context: Context, name: str) -> Totals:
    """The same, of the study itself."""
    stored = context.result("procure")
    figures = stored.attrs["scenarios"][name]
    left = set(context.overloaded_branches[np.isin(stored.branch, figures["unrelieved_branches"])].tolist())
    return Totals(
        figures["peak_der_kw"],
        float(stored.gross_der_kw.sel(scenario=name).sum()) / 1e3 / context.case.years,
        figures["der_cost"],
        figures["hours_unrelieved"],
        figures["hours_unsolved"],
        left | ({VOLTAGE} if "unrelieved_pu" in figures else set()),
    )
